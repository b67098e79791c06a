"""Small problems in step: certified, and each just as it would be alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from cellbeam import Problem, certify, solve
from cellbeam.certificate.batch import verdicts
from cellbeam.certificate.rounding import blur
from cellbeam.maths.batch import Batch
from cellbeam.solver import answers
from cellbeam.solver.batch import optima
from tests.helpers.networks import (
    KINDS,
    assert_infeasible,
    assert_optimal,
    bs_power_w,
    correlations,
    network,
    raised,
    with_caps,
)

TOL = 1e-8


def drops(serving_bs, antennas, count=12):
    """Of one shape, with targets from easy to impossible."""
    rng, users = np.random.default_rng(antennas), np.arange(len(serving_bs))
    for target_db in np.linspace(-20, 15, count):
        R = correlations(rng, (max(serving_bs) + 1, len(users)), antennas, 2)
        R[serving_bs, users] *= 10
        yield Problem(R, serving_bs, target_db, rng.uniform(1, 2, len(users)))


@pytest.mark.parametrize("kind", KINDS)
def test_what_a_batch_settles_is_the_optimum(kind):
    problems = [network(kind, seed, decades=seed % 9, odd_units=seed % 2) for seed in range(30)]
    settled = [pair for pair in zip(problems, optima(problems, TOL), strict=True) if pair[1]]
    assert len(settled) >= 8
    for problem, free in settled:
        result = answers.if_within_limits(problem, free)
        assert_optimal(problem, result)
        verdict = certify(problem, free.beams, free.power_w, free.duals, TOL)
        assert verdict.optimal
        assert_allclose(10 ** (result.sinr_db / 10), verdict.sinr, rtol=1e-9)
        assert_allclose(result.total_power_w, answers.optimum(problem, TOL).total_power_w, rtol=TOL)


def test_no_digit_depends_on_the_rest_of_the_batch():
    shapes = [([0], 1), ([0], 3), ([0, 1, 2], 1), ([0, 0, 1, 1], 4), ([2, 0, 2, 2, 0], 5)]
    problems = [problem for shape in shapes for problem in drops(*shape)]
    problems = [problems[index] for index in np.random.default_rng(0).permutation(len(problems))]
    together = optima(problems, TOL)
    assert 40 < sum(free is not None for free in together) < len(problems)
    assert_equal(together, [optima([problem], TOL)[0] for problem in problems])


def test_a_singular_system_costs_no_other_problem():
    at_the_limit = Problem(np.ones((1, 2, 1, 1)), [0, 0], 0, 1.0)
    easy, singular = optima([raised(at_the_limit, 10 * np.log10(0.5)), at_the_limit], TOL)
    assert singular is None
    assert_allclose(easy.power_w, [1, 1], rtol=1e-12)


def test_a_rest_at_the_wrong_beams_is_left_to_the_full_solver():
    """Each user's strongest antenna is an eigenvector, but the other user is loud on it."""
    own, cross = np.diag([1.0, 0.9]), np.diag([0.8, 0.0])
    problem = Problem([[own, cross], [cross, own]], [0, 1], 0, 1.0)
    assert optima([problem], TOL) == [None]
    assert_allclose(solve(problem).power_w, 1 / 0.9, rtol=TOL)


def test_the_verdict_heeds_beams_and_duals():
    problem = list(drops([0, 0, 1, 1], 4))[5]
    best = answers.optimum(problem, TOL)
    stacks, targets = np.array([problem.R] * 3), np.array([problem.sinr_target] * 3)
    beams, duals = np.array([best.beams] * 3), np.array([best.duals] * 3)
    beams[1, 0] += 1e-2
    beams[1, 0] /= np.linalg.norm(beams[1, 0])
    duals[2, 0] *= 1 + 1e-6
    batch = Batch.of(stacks, problem.serving_bs, targets)
    found = verdicts(batch, np.array([problem.noise_w] * 3), beams, duals, blur(problem), TOL)
    assert found.optimal.tolist() == [True, False, False]
    for row in range(3):
        alone = certify(problem, beams[row], found.power_w[row], duals[row], TOL)
        assert (alone.feasible, alone.optimal) == (True, found.optimal[row])
        assert_allclose(found.lower_bound_w[row], alone.lower_bound_w, rtol=1e-13)


@pytest.mark.parametrize("share", [1.001, 0.999])
def test_a_cap_is_kept_whether_or_not_it_binds(share):
    problem = list(drops([0, 0, 1, 1], 4))[7]
    free = solve(problem)
    capped = with_caps(problem, [share * bs_power_w(problem, free.power_w)[0], 1e9])
    result = solve(capped)
    assert_optimal(capped, result)
    assert (
        (result.limits[0].price > 0) == (result.total_power_w > free.total_power_w) == (share < 1)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_search_for_the_margin_proves_infeasibility_too(kind):
    problems = [network(kind, seed, targets_db=(0, 15)) for seed in range(10)]
    pairs = [(problem, solve(problem), solve(problem, conflict=False)) for problem in problems]
    for problem, full, quick in pairs:
        assert (quick.status, quick.target_margin_db) == (full.status, full.target_margin_db)
        if quick.status == "infeasible":
            assert_infeasible(problem, quick)
            assert certify(problem, quick.beams, quick.power_w, quick.duals).status == "infeasible"
    assert kind == "one-way" or any(quick.status == "infeasible" for _, _, quick in pairs)
