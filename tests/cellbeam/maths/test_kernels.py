"""The fast paths of the linear algebra, each against a plain way to the same answer."""

import numpy as np
import pytest
import scipy.linalg

from cellbeam.maths import large_pencil, pencil
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.linear import solve_by_krylov
from cellbeam.maths.links import Links
from cellbeam.maths.network_gains import network_gains
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.solver.beam_finder import top_eigenvectors
from tests.helpers.networks import correlations


def coupling_with_solution(size, radius):
    """Each row of the matrix takes the share `radius` of its level. Levels span 30 decades."""
    rng = np.random.default_rng(size)
    levels = 10 ** rng.uniform(-15, 15, size)
    shares = rng.random((size, size)) ** 20 * (1 - np.eye(size))
    shares *= radius / shares.sum(axis=1, keepdims=True)
    return Coupling(shares * levels[:, None] / levels, abs(1 - radius) * levels), levels


@pytest.mark.parametrize("size", [2, 10, 11, 310])
def test_fixed_point_of_every_size(size):
    for radius in (0.01, 0.7, 0.9999):
        coupling, levels = coupling_with_solution(size, radius)
        np.testing.assert_allclose(coupling.fixed_point(), levels, rtol=1e-13 / (1 - radius))
    for radius in (1.0001, 50):
        assert coupling_with_solution(size, radius)[0].fixed_point() is None


def test_krylov_solves_without_the_fallback():
    coupling, levels = coupling_with_solution(310, 0.7)
    guess = levels * np.random.default_rng(0).uniform(0.5, 2, len(levels))
    found = solve_by_krylov(coupling.matrix, coupling.offset, guess)
    np.testing.assert_allclose(found, levels, rtol=1e-13)


def test_top_eigenvectors_whatever_the_gap():
    seconds = np.concatenate([np.linspace(0, 1, 21), [0.999, 1 - 1e-9]])
    values = np.column_stack([np.ones_like(seconds), seconds, seconds / 2])
    bases = np.linalg.eigh(correlations(np.random.default_rng(0), seconds.shape, 3, 3))[1]
    matrices = bases * values[:, None, :] @ bases.conj().swapaxes(1, 2)
    vectors = top_eigenvectors(1e-70 * matrices)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    np.testing.assert_allclose(np.einsum("uij,uj->ui", matrices, vectors), vectors, atol=1e-14)


@pytest.mark.parametrize("spread_deg", [0, 2, 30])
def test_beams_of_a_large_array(spread_deg):
    rng = np.random.default_rng(0)
    model = ChannelModel(antennas=48, angular_spread_deg=spread_deg)
    signals = model.correlations(np.zeros((1, 2)), rng.uniform(-900, 900, (13, 2)))[0]
    covariance = np.eye(48) + 1e10 * signals.sum(axis=0)
    _, beams, is_proven = large_pencil.top_beams(
        covariance, pencil.cholesky(covariance), signals, None
    )
    assert is_proven.mean() > 0.75  # or else it would only be slower than `eigh`
    beams = pencil.top_eigenpairs(covariance[None], signals, slice(1))[1]
    for beam, signal in zip(beams, signals, strict=True):
        reached = np.vdot(beam, signal @ beam) / np.vdot(beam, covariance @ beam)
        np.testing.assert_allclose(
            reached, scipy.linalg.eigvalsh(signal, covariance)[-1], rtol=1e-10
        )


@pytest.mark.parametrize("serving_bs", [[0] * 30 + [2] * 9, [2, 0, 0] * 13])
def test_gains_taken_in_blocks(serving_bs):
    rng = np.random.default_rng(0)
    links, beams = correlations(rng, (3, 39), 24, 2), correlations(rng, (39,), 24, 1)[:, 0]
    expected = np.einsum("vi,vuij,vj->uv", beams.conj(), links[serving_bs], beams).real
    np.testing.assert_allclose(
        network_gains(Links.of_stack(links), np.array(serving_bs), beams), expected, rtol=1e-9
    )


def test_a_large_array_leaves_a_start_that_is_a_lesser_eigenvector_and_keeps_a_tied_one():
    levels = np.tile(np.linspace(0.1, 1, 48), (2, 1))
    levels[1, :2] = 1.0
    signals, identity = levels[:, :, None] * np.eye(48, dtype=complex), np.eye(48, dtype=complex)
    near = np.array([identity[5], 0.6j * identity[0] + 0.8 * identity[47]])
    tops, beams = pencil.top_eigenpairs(identity[None], signals, slice(1), near)
    np.testing.assert_allclose(tops, 1)
    np.testing.assert_allclose(np.abs(beams[0]), identity[47], atol=1e-12)
    np.testing.assert_allclose(beams[1], near[1], atol=1e-12)
