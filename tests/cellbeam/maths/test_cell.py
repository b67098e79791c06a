import numpy as np
import pytest
import scipy.linalg

from cellbeam import load, solve
from cellbeam.maths.cell import Cell
from cellbeam.maths.coupling import Coupling
from tests.helpers.networks import KINDS, correlations, network


def cell_of(problem, bs):
    users = problem.serving_bs == bs
    return Cell(problem.R[bs, users], problem.sinr_target[users]), users


def outside_of(problem, bs, duals):
    foreign = problem.serving_bs != bs
    return np.eye(problem.antenna_count) + np.tensordot(duals[foreign], problem.R[bs, foreign], 1)


def first_antenna(cell):
    return np.eye(cell.correlations.shape[-1], dtype=complex)[[0] * len(cell.targets)]


def needed_duals(cell, outside, duals):
    """Each user's best response, with its own term left out so that high targets hide nothing."""
    needs = []
    for user, signal in enumerate(cell.correlations):
        others = np.where(np.arange(len(duals)) == user, 0, duals)
        covariance = outside + np.tensordot(others, cell.correlations, 1)
        needs.append(cell.targets[user] / scipy.linalg.eigvalsh(signal, covariance)[-1])
    return np.array(needs)


@pytest.mark.parametrize("headroom", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("kind", KINDS)
def test_solve_reaches_the_fixed_point_under_its_ceiling(kind, headroom):
    for seed in range(18):
        targets_db = [(-30, 0), (-5, 20), (20, 40)][seed % 3]
        problem = network(kind, seed, decades=12, targets_db=targets_db, odd_units=True)
        cell, _ = cell_of(problem, problem.serving_bs[0])
        antennas = problem.antenna_count
        outside = np.eye(antennas) + 30 * correlations(np.random.default_rng(seed), (), antennas, 1)
        ceiling = headroom * cell.targets / cell.best_gains
        duals, beams = cell.solve(outside, ceiling, first_antenna(cell))
        # Rounding in the covariance blurs the noise floor, for the check as for the cell.
        blur = 1e-15 * (duals @ cell.best_gains)
        expected = np.minimum(needed_duals(cell, outside, duals), ceiling)
        np.testing.assert_allclose(duals, expected, rtol=1e-9 + 4 * blur)
        np.testing.assert_allclose(np.linalg.norm(beams, axis=1), 1, rtol=1e-14)
        assert (duals <= ceiling).all()


def test_cells_solving_in_turn_reach_the_central_optimum():
    problem = load("hex7")
    duals = np.zeros(problem.user_count)
    for bs in list(range(problem.bs_count)) * 30:
        cell, users = cell_of(problem, bs)
        ceiling = 1e9 * cell.targets / cell.best_gains
        duals[users], _ = cell.solve(outside_of(problem, bs, duals), ceiling, first_antenna(cell))
    np.testing.assert_allclose(duals, solve(problem).duals, rtol=1e-7)


def test_the_optimum_is_a_fixed_point_of_the_published_updates():
    problem = load("square")
    best = solve(problem, tol=1e-12)
    for bs in range(problem.bs_count):
        cell, users = cell_of(problem, bs)
        outside, duals = outside_of(problem, bs, best.duals), best.duals[users]
        np.testing.assert_allclose(cell.paper_duals(outside, duals), duals, rtol=1e-10)
        beams = cell.paper_beams(outside, duals, first_antenna(cell))
        np.testing.assert_allclose(beams, best.beams[users], atol=1e-6)


@pytest.mark.parametrize("interference", [0, 1e3, 1e8])
def test_tied_beams_stay_put(interference):
    cell = Cell(np.array([np.eye(4), 2 * np.eye(4)], dtype=complex), np.array([0.1, 0.2]))
    outside = np.eye(4) + interference * correlations(np.random.default_rng(0), (), 4, 1)
    ceiling = np.full(2, 1e9)
    _, beams = cell.solve(outside, ceiling, first_antenna(cell))
    _, again = cell.solve(outside * 1.37, ceiling, beams)
    np.testing.assert_allclose(again, beams, atol=1e-6)


def test_bounded_fixed_point_is_the_limit_of_plain_iteration():
    rng = np.random.default_rng(0)
    for _ in range(30):
        matrix = rng.random((5, 5)) * (rng.random((5, 5)) < 0.6) * (1 - np.eye(5))
        offset, ceiling = rng.random(5), 10 ** rng.uniform(0, 2, 5)
        levels = np.zeros(5)
        for _ in range(2000):
            levels = np.minimum(matrix @ levels + offset, ceiling)
        np.testing.assert_allclose(Coupling(matrix, offset).bounded_fixed_point(ceiling), levels)
