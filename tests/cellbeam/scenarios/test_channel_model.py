import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellbeam.scenarios import layouts
from cellbeam.scenarios.channel_model import ChannelModel

ORIGIN = np.zeros((1, 2))


def link(bearing_deg, distance_m=1.0, **model):
    bearing = np.radians(bearing_deg)
    user = distance_m * np.array([[np.cos(bearing), np.sin(bearing)]])
    return ChannelModel(**model).correlations(ORIGIN, user)[0, 0]


def integrated(bearing_deg, spread_deg, antennas):
    """E[h hᴴ] over a Gaussian angle by quadrature, with no small-angle approximation."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    angles = np.radians(bearing_deg + spread_deg * nodes)
    rays = np.exp(1j * np.pi * np.outer(np.arange(antennas), np.sin(angles)))
    return (rays * weights / weights.sum()) @ rays.conj().T


@pytest.mark.parametrize(
    ("bearing_deg", "tolerance"),
    # The model drops a term of π(k−l) σ² sin θ / 2, which is 0.013 sin θ here.
    [(0, 1e-3), (20, 5e-3), (-50, 0.011), (90, 0.014), (160, 5e-3), (-120, 0.012)],
)
def test_model_matches_integration_over_a_gaussian_spread(bearing_deg, tolerance):
    assert_allclose(link(bearing_deg, antennas=8), integrated(bearing_deg, 2, 8), atol=tolerance)


def test_model_error_falls_with_the_square_of_the_spread():
    coarse, fine = (
        np.abs(link(40, angular_spread_deg=spread) - integrated(40, spread, 4)).max()
        for spread in (1, 0.1)
    )
    assert coarse / fine == pytest.approx(100, rel=0.03)


def test_no_spread_gives_one_ray_whose_phase_advances_toward_positive_y():
    ray = np.array([1, 1j, -1, -1j])
    assert_allclose(link(30, angular_spread_deg=0), np.outer(ray, ray.conj()), atol=1e-12)


def test_gain_follows_the_power_law_down_to_the_minimum_distance():
    assert_allclose(np.diag(link(10, 1000)), 1e-9)
    assert_allclose(np.diag(link(10, 100, path_loss_exponent=2)), 1e-4)
    assert_allclose(np.diag(link(10, 0, min_distance_m=10)), 1e-3)


@pytest.mark.parametrize("antennas", [1, 5, 64])
def test_every_link_is_hermitian_semidefinite_and_has_its_own_geometry(antennas):
    rng = np.random.default_rng(0)
    bs, users = rng.uniform(-900, 900, (3, 2)), rng.uniform(-900, 900, (4, 2))
    model = ChannelModel(antennas=antennas)
    R = model.correlations(bs, users)
    assert R.shape == (3, 4, antennas, antennas)
    assert_allclose(R, R.conj().swapaxes(2, 3), rtol=1e-14)
    values = np.linalg.eigvalsh(R)
    assert (values[..., 0] > -1e-13 * values[..., -1]).all()
    assert_allclose(R[2, 1], model.correlations(ORIGIN, users[1:2] - bs[2])[0, 0])


def test_the_result_is_the_only_large_array():
    bs = layouts.hexagonal(61)
    users, _ = layouts.drop_users(bs, 4, np.random.default_rng(0))
    tracemalloc.start()
    R = ChannelModel(antennas=8).correlations(bs, users)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 1.1 * R.nbytes


def test_pair_and_square():
    assert_array_equal(layouts.pair(), [[0, 0], [2000, 0]])
    assert_array_equal(layouts.square(5), [[0, 0], [5, 0], [0, 5], [5, 5]])


def test_hexagonal_grid_fills_ring_by_ring():
    grid = layouts.hexagonal(61) @ [1, 1j]
    assert_allclose(grid[:7], [0, *2000 * np.exp(1j * np.pi / 3 * np.arange(6))])
    distances_m = np.abs(grid[:, None] - grid)
    assert distances_m[~np.eye(61, dtype=bool)].min() == pytest.approx(2000)
    assert_array_equal(np.isclose(distances_m, 2000).sum(axis=1)[:37], 6)
    assert_array_equal(layouts.hexagonal(10), layouts.hexagonal(61)[:10])
    assert_array_equal(layouts.hexagonal(1), ORIGIN)


def test_drop_is_uniform_by_area_around_each_bs():
    bs = layouts.square()
    users, serving_bs = layouts.drop_users(bs, [9000, 0, 1000, 0], np.random.default_rng(0))
    assert_array_equal(serving_bs, [0] * 9000 + [2] * 1000)
    offsets = (users - bs[serving_bs]) @ [1, 1j]
    shares = [0, 0.25, 0.5, 0.75, 1]
    area_shares = (np.abs(offsets) ** 2 - 100**2) / (1000**2 - 100**2)
    assert area_shares.min() >= 0 and area_shares.max() <= 1
    assert_allclose(np.quantile(area_shares, shares), shares, atol=0.02)
    assert_allclose(np.quantile(np.angle(offsets) / (2 * np.pi) + 0.5, shares), shares, atol=0.02)
