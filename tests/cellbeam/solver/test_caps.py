import math

import numpy as np
import pytest

from cellbeam import Problem, certify, load, solve
from tests.helpers.networks import (
    KINDS,
    assert_infeasible,
    assert_optimal,
    bs_power_w,
    network,
    raised,
    tightly_capped,
    with_caps,
)
from tests.helpers.reference import case
from tests.helpers.sdp import sdp_total_power_w


def lone(cap_w):
    return Problem(np.ones((1, 1, 1, 1)), [0], 0, 1, max_power_w=cap_w)


def near_limit(kind, seed, **options):
    problem = network(kind, seed, size=(4, 6, 3), targets_db=(-3, 6), **options)
    return raised(problem, min(solve(problem, margin=True).target_margin_db - 1, 0))


def two_sided():
    """BS 0 has two equally good antennas. Each disturbs the user of another, capped, BS."""
    links = np.zeros((3, 3, 2, 2))
    links[[0, 1, 2], [0, 1, 2]] = np.eye(2)
    links[0, 1], links[0, 2] = np.diag([1, 0]), np.diag([0, 2])
    return Problem(links, [0, 1, 2], 0, 1, max_power_w=[np.inf, 1.6, 2.0])


def six_sided(cap_w):
    """Only a mix of beams gives all six neighbours 0.5 W. One beam gives some 0.789 W or more."""
    directions = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    links = np.zeros((7, 7, 2, 2), dtype=complex)
    links[range(7), range(7)] = np.eye(2)
    links[0, 1:] = directions[:, :, None] * directions[:, None, :].conj() / 2
    return Problem(links, range(7), 0, 1, max_power_w=[np.inf] + [cap_w] * 6)


def test_reference_optimum():
    path, expected = case("capped")
    problem = load(path)
    result = solve(problem)
    assert_optimal(problem, result)
    assert result.total_power_w == pytest.approx(expected["total_power_w"], abs=5e-7)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["general", "rank-one", "twins", "dead-antenna"])
def test_binding_caps_agree_with_the_sdp(kind, seed):
    free = near_limit(kind, seed)
    problem = tightly_capped(free, seed)
    result = solve(problem)
    assert_optimal(problem, result)
    assert result.total_power_w > solve(free).total_power_w * (1 + 1e-5)
    assert result.total_power_w == pytest.approx(sdp_total_power_w(problem), rel=1e-6, abs=0)
    assert certify(problem, result.beams, result.power_w, result.duals, 1e-8).optimal


@pytest.mark.parametrize("kind", KINDS)
def test_margin_under_caps_parts_an_optimum_from_a_proof(kind):
    free = near_limit(kind, 0, decades=8)
    sent_w = bs_power_w(free, solve(free).power_w)
    problem = with_caps(free, (sent_w + 1e-30) * [0.5, np.inf, 0.9, 2])
    margin_db = solve(problem, margin=True).target_margin_db
    within, beyond = raised(problem, margin_db - 1e-3), raised(problem, margin_db + 1e-3)
    assert_optimal(within, solve(within))
    assert_infeasible(beyond, solve(beyond))


def test_loose_caps_change_nothing():
    free = load("square")
    np.testing.assert_allclose(solve(with_caps(free, 1)).power_w, solve(free).power_w, rtol=1e-7)


def test_a_cap_that_is_just_enough_is_not_exceeded():
    result = solve(lone(1))
    assert result.status == "optimal"
    assert 1 - 1e-14 < result.total_power_w <= 1


@pytest.mark.parametrize("cap_w", [1e-30, 0.5, 1 - 1e-9])
def test_a_cap_that_is_too_low_is_proven_so(cap_w):
    result = solve(lone(cap_w))
    assert_infeasible(lone(cap_w), result)
    assert result.target_margin_db == pytest.approx(10 * math.log10(cap_w), abs=1e-6)
    assert result.conflict_users == (0,)


def test_tied_beams_are_blended_to_fit_the_caps():
    result = solve(two_sided(), tol=1e-6)
    assert_optimal(two_sided(), result, 1e-6)
    np.testing.assert_allclose(result.power_w, [1, 1.6, 1.8], rtol=1e-5)


def test_a_relaxation_that_is_not_tight_gives_no_false_verdict():
    problem = six_sided(1.6)
    assert sdp_total_power_w(problem) == pytest.approx(10)
    result = solve(problem)
    assert (result.status, result.total_power_w) == ("not_converged", 0)
