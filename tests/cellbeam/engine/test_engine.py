"""The engine against plain linear algebra, finite differences and a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize

from cellbeam import load, solve
from cellbeam.engine.agreeing import (
    Aim,
    Turning,
    distances,
    mean_prices,
    near_limits,
    normalised,
    price_of_limits_w,
    stepped,
)
from cellbeam.engine.constraints import Constraints
from cellbeam.engine.correction import corrected
from cellbeam.engine.curvature import beam_curvature
from cellbeam.engine.point import FixedBeams, Point, balance, most_blamed
from cellbeam.engine.prices import Damping, price_step
from tests.helpers.networks import bs_power_w, with_links

RNG = np.random.default_rng(0)
GAINS = RNG.uniform(0, 0.1, (4, 4)) + np.diag([1.0, 2.0, 0.5, 3.0])
TARGETS, NOISE_W = np.array([1.0, 2.0, 0.7, 3.0]), np.array([1.0, 0.5, 2.0, 0.1])
# Two caps, and a third limit that three of the beams load.
LOADS = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [0.2, 0, 0.5, 0.1]])
ENTRIES = *np.nonzero(LOADS), LOADS[np.nonzero(LOADS)]
LIMITS = Constraints(np.array([5.0, 6.0, 1.0]), *ENTRIES, offsets=np.zeros(3))
PRICES = np.array([2.0, 1.0, 0.5])


def beams_at(prices=PRICES, targets=TARGETS):
    return FixedBeams(GAINS, targets, NOISE_W, LIMITS.costs(prices))


def system(targets):
    return np.diag(GAINS.diagonal() * (1 + 1 / targets)) - GAINS


def test_a_point_solves_both_linear_systems():
    point = beams_at().on_target()
    np.testing.assert_allclose(point.power_w, np.linalg.solve(system(TARGETS), NOISE_W))
    np.testing.assert_allclose(point.duals, np.linalg.solve(system(TARGETS).T, PRICES @ LOADS))
    np.testing.assert_allclose(LIMITS.use_w(point.power_w), LOADS @ point.power_w)
    assert point.cost_w == pytest.approx(PRICES @ LOADS @ point.power_w)
    assert beams_at(targets=100 * TARGETS).on_target() is None


def test_a_cap_is_a_limit_with_a_load_of_one():
    caps = Constraints.caps(np.array([1, 0, 1]), np.array([1.0, 2.0, 3.0]))
    assert caps.use_w(np.array([1.0, 2.0, 4.0])).tolist() == [2, 5, 0]
    assert caps.costs(np.array([3.0, 5.0, 7.0])).tolist() == [5, 3, 5]


@pytest.mark.parametrize("budget_w", [0.5, 500.0])
def test_the_balance_spends_its_budget_on_equal_shares(budget_w):
    point = balance(beams_at(), budget_w, np.ones(4))
    heard_w = GAINS @ point.power_w - GAINS.diagonal() * point.power_w + NOISE_W
    np.testing.assert_allclose(GAINS.diagonal() * point.power_w / heard_w, point.share * TARGETS)
    np.testing.assert_allclose(point.heard_w, heard_w, 1e-7)
    assert PRICES @ LOADS @ point.power_w == pytest.approx(budget_w)


def test_at_the_very_limit_the_powers_keep_their_direction():
    near = balance(beams_at(), 1e13, np.ones(4))
    beyond = Point(beams_at(targets=TARGETS * near.share * (1 + 1e-9)), near.duals)
    np.testing.assert_allclose(beyond.power_w, near.power_w, 1e-6)


def test_blame_is_the_cost_of_raising_a_target():
    point, step = beams_at().on_target(), 1e-7
    raised_w = [
        beams_at(targets=TARGETS * (1 + step * one)).on_target().cost_w for one in np.eye(4)
    ]
    np.testing.assert_allclose(point.blame, (np.array(raised_w) - point.cost_w) / step, 1e-5)


def test_near_ties_go_to_the_first_and_a_large_network_sheds_more():
    assert most_blamed(np.array([1.0, 2.0, 2.001])) == [1]
    assert most_blamed(np.array([1.0, 2.0, 2.003])) == [2]
    assert most_blamed(np.arange(49.0)) == [48]
    assert most_blamed(np.arange(50.0)) == [49, 48]
    assert most_blamed(np.arange(100.0) / 100) == [99, 98, 97]


def test_duals_follow_prices_as_finite_differences_do():
    point, chosen = balance(beams_at(), 3.0, np.ones(4)), np.array([0, 2])
    moves = point.dual_moves(LIMITS.charges(PRICES, chosen))
    for column, limit in enumerate(chosen):
        doubled = beams_at(PRICES * (1 + np.eye(3)[limit]), point.share * TARGETS).on_target()
        np.testing.assert_allclose(moves[:, column], doubled.duals - point.duals, 1e-6)


def test_the_curvature_is_how_fast_power_leaves_a_dearer_bs():
    problem, step = load("pair").with_targets(0), 1e-2
    best = solve(problem, tol=1e-12)  # the beams must be the best for these very duals
    serving_bs, users = problem.serving_bs, range(problem.user_count)
    gains = np.einsum("vi,vuij,vj->uv", best.beams.conj(), problem.R[serving_bs], best.beams).real
    charges = Constraints.caps(serving_bs, np.ones(2)).charges(np.ones(2), np.arange(2))
    beams = FixedBeams(gains, problem.sinr_target, problem.noise_w, np.ones(len(users)))
    moves = Point(beams, best.duals).dual_moves(charges)
    pulls = np.einsum("uvij,uj,vf->uif", problem.R[serving_bs], best.beams, moves)
    pulls += best.beams[:, :, None] * charges[:, None, :]
    covariances = np.eye(problem.antenna_count) + np.einsum("v,mvij->mij", best.duals, problem.R)
    signals = problem.R[serving_bs, users]
    found = beam_curvature(signals, covariances[serving_bs], best.beams, pulls, best.power_w, 1.0)

    def power_w(price):
        prices = np.array([price, 1])
        priced = solve(with_links(problem, problem.R / prices[:, None, None, None]), tol=1e-12)
        return bs_power_w(problem, priced.power_w) / prices

    moved_w = power_w(1 + step) - power_w(1 - step)
    np.testing.assert_allclose(found[:, 0], -moved_w / (2 * step), 1e-2)


def test_the_step_maximises_the_quadratic_in_its_box():
    use_w, root = np.array([9.0, 1.0, 1.2]), RNG.normal(size=(3, 3))
    curvature, box = root @ root.T + np.eye(3), (np.full(3, -0.5), np.full(3, 2.0))
    slope = PRICES * (use_w - LIMITS.bounds_w)
    best = minimize(
        lambda x: x @ curvature @ x / 2 - slope @ x,
        np.zeros(3),
        bounds=np.transpose(box),
        tol=1e-14,
    )
    step = price_step(PRICES, use_w, LIMITS.bounds_w, curvature, box)
    np.testing.assert_allclose(step, best.x, atol=1e-6)
    assert price_step(PRICES, use_w, LIMITS.bounds_w, 0 * curvature, box).tolist() == [2, -0.5, 2]


@pytest.mark.parametrize("too_long", [0.2, 1.0, 1.9, 30.0])
def test_damping_finds_the_length_of_a_step(too_long):
    damping, error = Damping(np.ones(1), np.zeros(1)), 1.0
    for _ in range(25):
        damping = damping.after(np.array([-too_long * error]), most=10)
        error += float(damping.shares[0] * damping.last[0])
    assert abs(error) < 1e-9


def test_damping_halves_at_most_and_regrows_slowly():
    damping = Damping(np.full(4, 0.5), np.array([1.0, 1.0, 1.0, 0.0]))
    shares = damping.after(np.array([-5.0, -0.25, 1.0, 3.0]), most=0.7).shares
    assert shares == pytest.approx([0.25, 0.4, *[0.5 * 1.3 ** (0.5**0.25)] * 2])


@pytest.mark.parametrize("heard_w", [2.0, 3.0, 7.0, 70.0])
def test_a_corrected_model_needs_what_the_air_does(heard_w):
    factor, extra_w = corrected(0.8, heard_w, expected_w=3.0, most_extra_w=10.0)
    assert factor * (3.0 + extra_w) == pytest.approx(heard_w / 0.8)
    assert extra_w == np.clip(heard_w - 3.0, 0, 10)


def test_rounding_is_no_correction():
    assert corrected(1 + 1e-9, 3e-12 * (1 + 1e-9), 3e-12, 1.0) == (1.0, 0.0)
    assert corrected(1.0, 3e-12 * (1 + 1e-6), 3e-12, 1.0)[1] > 0


def test_duals_do_not_move_where_their_system_is_singular():
    gains = np.array([[1.0, 1.0], [1.0, 1.0]])
    point = Point(
        FixedBeams(gains, np.ones(2), np.ones(2), np.ones(2)), np.ones(2), 1 + 4 * 2.0**-52
    )
    assert point.dual_moves(np.ones((2, 3))).tolist() == [[0.0] * 3] * 2


def made_for(*prices):
    """One BS's beams for each of these prices on the second of three limits."""
    return [Turning(np.array([1]), np.log([price]), np.zeros((1, 1)), None) for price in prices]


@pytest.mark.parametrize(
    ("prices", "mean"),
    [((4, 16), 8), ((100, 25), 100), ((100, 4), 20), ((81, 64), 72)],
    ids=["below", "a step from the ceiling", "far from it", "none at it"],
)
def test_the_mean_price_goes_to_the_ceiling_only_from_within_a_step(prices, mean):
    found = mean_prices(3, made_for(*prices), most=100, most_step=np.log(3))
    np.testing.assert_allclose(found, [1, mean, 1])


def test_a_distance_is_the_largest_move_of_any_price():
    found = distances(made_for(4, 40, 1), np.array([1.0, 4.0, 2.0]))
    np.testing.assert_allclose(np.exp(found), [2, 10, 4])


def test_bss_that_are_at_the_ceiling_on_different_limits_stay_at_it():
    one, other = (
        Turning(np.arange(3), np.log(p), None, None) for p in ([1, 100, 2], [1, 1.1, 100])
    )
    found = mean_prices(3, [one, other], most=100, most_step=np.log(3))
    np.testing.assert_allclose(found, [1, 100 * (110 / 200) ** 0.5, 100])
    cheap = [each._replace(logs=np.log([1.5, price, 1])) for each, price in ((one, 9), (other, 4))]
    np.testing.assert_allclose(mean_prices(3, cheap, 9, np.log(3)), [2.25, 9, 1])


def caps(*caps_w, implied=()):
    return Constraints.caps(np.arange(len(caps_w)), np.array(caps_w, float), implied)


WITH_A_GROUP = caps(1, 1).and_also(np.array([0.5]), np.array([0]), np.array([1]), np.array([0.3]))


@pytest.mark.parametrize(
    ("limits", "prices", "ratios_only", "expected"),
    [
        (caps(1, 1), [6, 2], False, [3, 1]),
        (WITH_A_GROUP, [6, 2, 5], False, [3, 1, 3]),
        (caps(1, np.inf), [6, 2], False, [6, 1]),
        (caps(1, 1, np.inf, implied=(1,)), [6, 2, 1], False, [6, 1, 1]),
        (caps(1, 1, 1, 1), [400, 20, 2, 1], False, [100, 5, 1, 1]),
        (caps(1, 1, 1, np.inf), [10, 2, 1, 1], True, [100, 20, 1, 1]),
        (caps(1, 1, np.inf), [1, 1, 1], True, [100, 100, 1]),
        (caps(1, 1), [3, 1], True, [3, 1]),
    ],
)
def test_only_the_ratios_of_prices_are_kept(limits, prices, ratios_only, expected):
    found = normalised(limits, np.array(prices, float), 100, ratios_only=ratios_only)
    np.testing.assert_allclose(found, expected)


def test_a_price_that_only_rounding_lifts_is_one():
    prices = np.array([1 + 1e-13, 1 + 1e-11, 1])
    assert normalised(caps(1, 1, 1), prices, 100, ratios_only=False).tolist() == [1, 1 + 1e-11, 1]


def test_a_limit_with_no_price_counts_by_its_use_only_beside_the_ceiling():
    use_w, prices = np.array([0.1, 0.2, 0.3]), np.array([4.0, 1.0, 3.0])
    assert price_of_limits_w(WITH_A_GROUP, prices, 100, use_w) == pytest.approx(4 + 1 + 2 * 0.5)
    assert price_of_limits_w(WITH_A_GROUP, prices, 4, use_w) == pytest.approx(4 + 0.2 + 2 * 0.5)


def test_the_near_limits_are_those_with_a_price_or_within_reach():
    point = beams_at().on_target()
    bounds_w = point.power_w * [9, 1.9, 2.1, 1]
    limits, prices = caps(*bounds_w, implied=(3,)), np.array([1.5, 1, 1, 1])
    assert near_limits(limits, point, prices, reach=2).tolist() == [0, 1]
    assert near_limits(caps(*[np.inf] * 4), point, prices, reach=2).size == 0


@pytest.mark.parametrize(
    ("size", "price", "stiffness"), [(1e-3, 3.0, 3e-10), (1e9, 1e-9, 16 * 2.0**-52 * 2e9)]
)
def test_at_a_tie_between_beams_the_curvature_is_as_large_as_rounding_allows(
    size, price, stiffness
):
    both, beam, pull = np.eye(2)[None] + 0j, np.array([[1, 0j]]), np.array([[[0], [3j]]])
    found = beam_curvature(both, size * both, beam, pull, np.array([5.0]), price)
    np.testing.assert_allclose(found, [[2 * 5 * 3**2 / stiffness]])


def step_from(prices, use_w, curvature, made_for=None, **aim):
    """Three BSs with a cap of 1 W and one beam each."""
    prices, use_w = np.array(prices, float), np.array(use_w, float)
    point = FixedBeams(np.eye(3), np.ones(3), use_w, prices).on_target()
    logs = np.log(prices if made_for is None else made_for)
    turning = Turning(np.arange(3), logs, np.eye(3).dot(curvature), 1.0)
    aim = Aim(**{"tol": 1e-9, "most_price": 100, "most_step": np.log(3)} | aim)
    return stepped(caps(1, 1, 1), np.arange(3), [turning], point, prices, {}, aim)[0]


def test_a_step_is_newtons_and_stops_at_the_floor_the_ceiling_and_a_factor_of_three():
    np.testing.assert_allclose(
        step_from([2, 1, 1], [1.1, 1.2, 0.5], 4), np.exp([0.05, 0.05, 0]) * [2, 1, 1], 1e-6
    )
    np.testing.assert_allclose(step_from([2, 9, 50], [0.1, 0.1, 9], 0.01), [1, 3, 100])
    np.testing.assert_allclose(step_from([2, 1, 1], [9, 0.5, 0.5], 0.01), [6, 1, 1])


def test_a_step_allows_for_beams_that_were_made_for_an_older_price():
    """With a cost of 16 √p, a BS uses 8 / √p at the price p, and the curvature is 4 √p."""
    found = step_from([64, 1, 1], [8 / 16**0.5, 0.5, 0.5], 4 * 16**0.5, made_for=[16, 1, 1])
    np.testing.assert_allclose(found, [64, 1, 1], 1e-6)


COUPLED = np.array([[5, -4, 0], [-4, 5, 0], [0, 0, 1.0]])


def test_coupled_prices_go_far_together_unless_one_is_given():
    prices, use_w = np.array([2, 2, 1]), [1.1, 1.1, 0.5]
    together, alone = (step_from(prices, use_w, COUPLED, given=given) for given in ([], [1]))
    np.testing.assert_allclose(np.log(together / prices), [0.2 / (5 - 4)] * 2 + [0], 1e-6)
    np.testing.assert_allclose(np.log(alone / prices), [0.2 / 5, 0, 0], 1e-6)


def test_a_price_moves_no_further_than_the_limits_could_bear_if_it_moved_alone():
    found = step_from([2, 2, 1], [1.1, 1.1, 0.5], COUPLED, most_upset=0.05)
    np.testing.assert_allclose(np.log(found / [2, 2, 1]), [2 * (0.1 + 0.05) / 5] * 2 + [0], 1e-6)


@pytest.mark.parametrize(("is_common", "inside"), [(False, 0.01 / 2 / 5), (True, 0.001 * 2 / 4)])
def test_a_step_aims_inside_a_cap_by_what_the_tolerance_allows(is_common, inside):
    found = step_from([5, 1, 1], [1, 0.5, 0.5], 4, tol=0.01, is_common=is_common)
    np.testing.assert_allclose(np.log(found / [5, 1, 1]), [5 * inside / 4, 0, 0], 1e-6)
    near_w = [1 - 0.95 * inside, 0.5, 0.5]
    assert step_from([5, 1, 1], near_w, 4, tol=0.01, is_common=is_common).tolist() == [5, 1, 1]


def test_where_only_ratios_matter_the_dearest_price_holds_still():
    found = step_from([100, 50, 1], [2, 9, 0.5], 0.01, ratios_only=True)
    np.testing.assert_allclose(found, [100, 150, 1])
