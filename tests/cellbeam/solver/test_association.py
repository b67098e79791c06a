import math

import pytest

from cellbeam import InputError, Problem, certify, load, solve
from cellbeam.problem import derived
from tests.helpers.associations import (
    agrees_with_search,
    every_answer,
    least_power_w,
    small_network,
)
from tests.helpers.networks import KINDS, network, raised, sinr
from tests.helpers.reference import shared_file

LIMITS = {
    "caps": {"caps_w": 2.0},
    "antennas": {"max_antenna_power_w": 1.0},
}


def best(problem, **options):
    return solve(problem, association="best", **options)


def verdict(problem, result):
    chosen = derived(problem, serving_bs=result.serving_bs)
    state = result.beams, result.power_w, result.duals
    return certify(chosen, *state, limits=result.limits, association="best")


def lone(**more):
    """One user, who needs 4 W from its own BS and 1 W from the other."""
    return Problem([[[[0.25]]], [[[1.0]]]], [0], 0, 1.0, **more)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("unequal", [False, True])
def test_it_equals_exhaustive_search(unequal, restricted):
    for seed in range(6):
        assert agrees_with_search(small_network(seed, unequal=unequal, restricted=restricted))


@pytest.mark.parametrize("kind", KINDS)
def test_awkward_networks_get_a_verdict_that_the_certificate_repeats(kind):
    for seed in range(3):
        problem = network(kind, seed, decades=6, odd_units=True)
        result = best(problem, conflict=False)
        assert result.status in ("optimal", "infeasible")
        assert verdict(problem, result).status == result.status


def test_it_says_who_moved_and_what_that_saved():
    result = best(lone())
    assert (result.status, result.moved_users) == ("optimal", (0,))
    assert (result.given_bs.tolist(), result.serving_bs.tolist()) == ([0], [1])
    assert (result.given_power_w, result.total_power_w) == pytest.approx((4, 1))
    assert solve(lone()).given_bs is None


def test_the_optimum_as_given_is_only_feasible_among_all():
    given = solve(lone())
    assert verdict(lone(), given).status == "feasible"
    assert verdict(lone(), given).lower_bound_w == pytest.approx(1)
    assert verdict(lone(allowed_bs=[[1], [0]]), given).status == "optimal"


@pytest.mark.parametrize(
    "limit",
    [
        {"max_power_w": [9, 0.5]},
        {"max_antenna_power_w": [9, 0.5]},
        {"antenna_group": [[-1], [0]], "max_group_power_w": 0.5},
        {"R_protected": [[[[0.0]]], [[[1.0]]]], "max_protected_w": 0.5},
    ],
)
def test_a_limit_at_an_empty_bs_keeps_a_user_away(limit):
    result = best(lone(**limit))
    assert (result.status, result.moved_users) == ("feasible", ())
    # Half a watt there and two at home would do, if a user could be split.
    assert 2 < result.lower_bound_w <= 2.5


def test_limits_can_prove_every_association_infeasible():
    problem = lone(max_power_w=[1, 0.5])
    result = best(problem)
    assert result.status == verdict(problem, result).status == "infeasible"
    assert result.target_margin_db == pytest.approx(10 * math.log10(0.5), abs=1e-3)


def test_it_claims_nothing_where_only_a_split_user_would_fit():
    assert best(lone(max_power_w=[3, 0.9])).status == "not_converged"


@pytest.mark.parametrize("limit", LIMITS)
def test_under_limits_the_optimum_lies_between_its_bound_and_its_power(limit):
    for seed in range(4):
        problem = small_network(seed, unequal=seed % 2, **LIMITS[limit])
        result, least_w = best(problem, conflict=False), least_power_w(problem)
        assert result.lower_bound_w <= least_w * (1 + 1e-9)
        assert result.power_w.any() == math.isfinite(least_w)
        if result.power_w.any():
            assert verdict(problem, result).feasible
            assert result.total_power_w <= (result.given_power_w or math.inf)


def test_max_min_is_bounded_over_every_association():
    for seed in range(4):
        problem = small_network(seed, restricted=True, caps_w=2.0)
        result = best(problem, objective="max-min")
        most_db = max(each.target_margin_db for each in every_answer(problem, objective="max-min"))
        assert result.given_margin_db <= result.target_margin_db <= most_db + 1e-3
        assert most_db <= result.margin_bound_db


def test_the_margin_is_where_the_last_association_fails():
    problem = network("general", 1, size=(3, 6, 2))
    margin_db = best(problem, margin=True).target_margin_db
    assert best(raised(problem, margin_db - 0.01)).status == "optimal"
    assert best(raised(problem, margin_db + 0.01)).status == "infeasible"


def test_the_conflict_is_one_that_no_move_resolves():
    problem = raised(network("general", 1, size=(3, 6, 2)), 15)
    users = list(best(problem).conflict_users)
    assert least_power_w(problem.with_users(users)) == math.inf
    assert least_power_w(problem.with_users(users[1:])) < math.inf


def test_a_user_is_moved_rather_than_barred():
    assert solve(lone(max_power_w=2), admit=True).status == "infeasible"
    assert best(lone(max_power_w=2), admit=True).admitted.all()


def test_admission_serves_no_fewer_than_as_given():
    for seed in range(4):
        problem = raised(small_network(seed, restricted=True, caps_w=5.0 if seed % 2 else None), 6)
        result, given = best(problem, admit=True), solve(problem, admit=True)
        assert (result.power_w > 0).sum() >= (given.power_w > 0).sum()
        assert problem.allowed_bs[result.serving_bs, range(problem.user_count)].all()
        got = sinr(derived(problem, serving_bs=result.serving_bs), result.beams, result.power_w)
        assert (got >= problem.sinr_target * (1 - 1e-8))[result.power_w > 0].all()


@pytest.mark.parametrize(
    ("allowed_bs", "cause"),
    [
        ([[0], [1]], r"allowed_bs\[0, 0\] is false, but that BS serves user 0"),
        ([[1], [2]], "must be 0 or 1"),
        ([[1, 1], [1, 1]], r"must be \[M, U\] = \[2, 1\]"),
        ([["a"], ["b"]], "must hold booleans"),
    ],
)
def test_a_bad_allowed_set_is_refused(allowed_bs, cause):
    with pytest.raises(InputError, match=cause):
        lone(allowed_bs=allowed_bs)


def test_an_unknown_association_is_refused():
    with pytest.raises(InputError, match="must be 'given' or 'best'"):
        solve(lone(), association="strongest")


@pytest.mark.parametrize(
    ("name", "targets_db", "given_w", "best_w"),
    [
        ("etoile", None, 11.587, 0.99925),
        ("etoile", 3, math.inf, 84.582),
        ("textbook-16x3", None, 0.33224, 0.25037),
        ("uma21", None, 22.897, 20.375),
        ("textbook-4x4-overloaded", None, math.inf, 3275.1),
    ],
)
def test_the_fields_networks(name, targets_db, given_w, best_w):
    problem = load(shared_file(f"field/{name}.npz"))
    if targets_db is not None:
        problem = derived(problem, max_power_w=None).with_targets(targets_db)
    result = best(problem)
    assert result.status == "optimal"
    assert (result.given_power_w, result.total_power_w) == pytest.approx((given_w, best_w), 5e-5)


def test_max_min_on_the_fields_overloaded_network():
    result = best(load(shared_file("field/etoile-overloaded.toml")), objective="max-min")
    assert result.given_margin_db == pytest.approx(-4.44, abs=0.01)
    assert result.target_margin_db >= -2.2
