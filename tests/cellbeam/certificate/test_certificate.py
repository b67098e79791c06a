import math

import numpy as np
import pytest

from cellbeam import InputError, Problem, certify, load, solve
from cellbeam.certificate.bounds import lower_bound_w
from cellbeam.certificate.rounding import cautious_gains
from cellbeam.certificate.surplus import Surplus
from tests.helpers.networks import KINDS, network, surpluses


@pytest.fixture(scope="module")
def problem():
    return load("square")


@pytest.fixture(scope="module")
def best(problem):
    return solve(problem)


def changed(problem, best, **parts):
    state = {"beams": best.beams, "power_w": best.power_w, "duals": best.duals}
    return certify(problem, **state | parts)


def with_first(array, value):
    array = array.copy()
    array[0] = value
    return array


def test_optimum_is_certified(problem, best):
    verdict = changed(problem, best)
    assert verdict.status == "optimal"
    assert verdict.lower_bound_w <= verdict.upper_bound_w <= verdict.lower_bound_w * (1 + 1e-8)
    np.testing.assert_allclose(verdict.sinr, problem.sinr_target, rtol=1e-10)


def test_powers_and_duals_that_are_equally_low_prove_nothing(problem, best):
    verdict = changed(problem, best, power_w=best.power_w * 0.9, duals=best.duals * 0.9)
    assert verdict.status == "not_converged"


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_the_weakest_power_counts_as_much_as_the_strongest(problem, best, factor):
    power_w = best.power_w.copy()
    power_w[power_w.argmin()] *= factor
    assert power_w.sum() == pytest.approx(best.total_power_w, rel=1e-5)
    assert not changed(problem, best, power_w=power_w).feasible


def test_poorer_beams_with_exact_powers_are_only_feasible():
    lone = Problem([[np.diag([2.0, 1.0])]], [0], 0, 1)
    verdict = certify(lone, [[0, 1]], [1.0], [7.0])
    assert verdict.status == "feasible"
    assert (verdict.lower_bound_w, verdict.upper_bound_w) == pytest.approx((0.5, 1.0))


def test_long_beams_do_not_hide_power():
    lone = Problem([[np.diag([2.0, 1.0])]], [0], 0, 1)
    verdict = certify(lone, [[0, math.sqrt(2)]], [0.5], [0.5])
    assert verdict.total_power_w == pytest.approx(1.0)
    assert not verdict.optimal


def test_beams_of_any_norm_are_judged_by_what_they_transmit(problem, best):
    assert changed(problem, best, beams=best.beams * 3j, power_w=best.power_w / 9).optimal
    assert not changed(problem, best, beams=best.beams * 1.01).feasible


@pytest.mark.parametrize("value", [0, math.nan, math.inf, 1e300, 1e-300])
def test_senseless_beam_is_not_feasible(problem, best, value):
    verdict = changed(problem, best, beams=with_first(best.beams, value))
    assert verdict.status == "not_converged"
    assert np.isfinite(verdict.sinr).all()


@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, 1e308])
def test_senseless_power_is_not_feasible(problem, best, value):
    verdict = changed(problem, best, power_w=with_first(best.power_w, value))
    assert verdict.status == "not_converged"
    assert np.isfinite(verdict.sinr).all()


@pytest.mark.parametrize("value", [-1, math.nan, math.inf, -math.inf])
def test_senseless_dual_bounds_nothing(problem, best, value):
    verdict = changed(problem, best, duals=with_first(best.duals, value))
    assert (verdict.status, verdict.lower_bound_w) == ("feasible", 0)


def test_zero_duals_bound_nothing(problem, best):
    assert lower_bound_w(problem, 0 * best.duals) == 0


@pytest.mark.parametrize("largest", [1e-305, 1, 1e308])
def test_the_bound_ignores_the_scale_of_the_duals(problem, best, largest):
    duals = best.duals / best.duals.max() * largest
    assert lower_bound_w(problem, duals) == pytest.approx(best.total_power_w, rel=1e-8, abs=0)


@pytest.mark.parametrize("part", ["beams", "power_w", "duals"])
def test_wrong_shape_is_refused(problem, best, part):
    with pytest.raises(InputError, match=f"{part} has shape"):
        changed(problem, best, **{part: getattr(best, part)[1:]})


@pytest.mark.parametrize("kind", KINDS)
def test_no_duals_bound_above_the_optimum(kind):
    rng = np.random.default_rng(1)
    for seed in range(4):
        problem = network(kind, seed, decades=12, targets_db=(-30, -10), odd_units=True)
        best = solve(problem)
        assert best.status == "optimal"
        for decades in np.repeat([1e-12, 1e-6, 1, 20, 200], 5):
            duals = best.duals * 10 ** rng.uniform(-decades, decades, problem.user_count)
            duals[rng.random(len(duals)) < 0.1] = 0
            assert 0 <= lower_bound_w(problem, duals, 1e-8) <= best.total_power_w


@pytest.mark.parametrize("strength", [1e12, 1e17, 1e30])
def test_strong_interference_does_not_hide_a_surplus(strength):
    # Each BS has a direction that reaches only its own user, so one watt each is enough.
    own, cross = np.diag([1.0, 0.0]), np.diag([0.0, strength])
    problem = Problem([[own, cross], [cross, own]], [0, 1], 0, 1)
    for duals in ([1.0, 1.0], [1.0, 1e-6], [1e300, 1e300]):
        assert 0 < lower_bound_w(problem, np.array(duals)) <= 2


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_allowances_cover_the_rounding_errors(kind, extended):
    for seed in range(10):
        problem = network(kind, seed, targets_db=(-30, -10))
        best = solve(problem)
        duals = best.duals * 10 ** np.random.default_rng(seed).uniform(-3, 3, problem.user_count)
        at_most = Surplus.of(problem, duals, extended=extended).at_most
        assert (at_most >= surpluses(problem, duals)[0]).all()
        links, beams = problem.R[problem.serving_bs], best.beams.astype(np.clongdouble)
        excess = cautious_gains(problem, best.beams, extended=extended) - (
            np.einsum("vi,vuij,vj->uv", beams.conj(), links, beams).real
        )
        assert ((1 - 2 * np.eye(problem.user_count)) * excess >= 0).all()


def test_caps_are_checked_and_can_make_a_proof():
    def lone(cap_w):
        return Problem(np.ones((1, 1, 1, 1)), [0], 0, 1, max_power_w=cap_w)

    assert certify(lone(1.1), [[1]], [1], [1]).status == "optimal"
    assert certify(lone(0.9), [[1]], [1], [1]).status == "infeasible"


@pytest.mark.parametrize(
    ("power_w", "cap_w", "meets_targets", "meets_caps", "capped_upper_bound_w"),
    [
        (2.0, 5.0, True, True, 2.0),
        (3.0, None, True, True, 2.0),
        (3.0, 2.5, True, False, 2.0),
        (1.0, 2.5, False, True, 2.0),
        (1.0, 1.5, False, True, math.inf),
        (2.0, 1.5, True, False, math.inf),
        (math.inf, 5.0, False, False, 2.0),
    ],
)
def test_it_says_plainly_whether_targets_and_caps_are_met(
    power_w, cap_w, meets_targets, meets_caps, capped_upper_bound_w
):
    needs_two_watts = Problem([[[[1.0]]]], [0], 0, 2.0, cap_w)
    verdict = certify(needs_two_watts, [[1]], [power_w], [1.0])
    assert (verdict.meets_targets, verdict.meets_caps) == (meets_targets, meets_caps)
    assert verdict.capped_upper_bound_w == pytest.approx(capped_upper_bound_w)
    assert verdict.upper_bound_w == pytest.approx(2.0)
    assert verdict.feasible == (power_w == 2.0 and meets_caps)
