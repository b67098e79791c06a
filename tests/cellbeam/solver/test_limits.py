"""Antenna caps, group caps and protected receivers in the central solver."""

import json

import numpy as np
import pytest

from cellbeam import Problem, certify, load, solve
from cellbeam.maths import low_rank
from testbed.chaos.simulation import chaos_scenario
from tests.helpers.limited import assert_within_limits, joint, mixed, with_limits
from tests.helpers.networks import correlations, raised, sinr
from tests.helpers.reference import shared_file
from tests.helpers.sdp import sdp_cap_share, sdp_optimum

CHANNEL = np.array([2.0, 1.0j])


def lone_user(target_db=0, **limits):
    link = np.outer(CHANNEL, CHANNEL.conj())[None, None]
    return Problem(link, [0], target_db, noise_w=9.0, **limits)


def verdict(problem, result):
    arrays = result.beams, result.power_w, result.duals
    return certify(problem, *arrays, limits=result.limits).status


def assert_serves(problem, result):
    assert_within_limits(problem, result)
    assert (sinr(problem, result.beams, result.power_w) >= problem.sinr_target * (1 - 1e-8)).all()


@pytest.mark.parametrize(
    ("limits", "label", "scale"),
    [
        ({"max_antenna_power_w": [[1, np.inf]]}, "antenna 0 of bs0", 1),
        ({"antenna_group": [[0, -1]], "max_group_power_w": 1}, "group 0 of bs0", 1),
        (
            {"R_protected": np.diag([1e-9, 0])[None, None], "max_protected_w": 1e-9},
            "protected receiver 0",
            1e-9,
        ),
    ],
)
def test_one_limit_stated_in_three_ways_has_the_closed_form(limits, label, scale):
    """With c watts on the first antenna the total is c + (3 − 2√c)², whose slope at 1 is −1."""
    result = solve(lone_user(**limits))
    (limit,) = result.limits
    assert (result.status, limit.label) == ("optimal", label)
    assert result.total_power_w == pytest.approx(2, rel=1e-7)
    assert (limit.use_w / scale, limit.price * scale) == pytest.approx((1, 1), rel=1e-4)


def test_max_min_and_the_margin_put_every_antenna_at_its_cap():
    problem = lone_user(target_db=10, max_antenna_power_w=4.0)
    margin_db = 10 * np.log10((2 * 2 + 1 * 2) ** 2 / 9) - 10
    fairest, least = solve(problem, objective="max-min"), solve(problem)
    assert (fairest.status, least.status, verdict(problem, least)) == (
        "optimal",
        *["infeasible"] * 2,
    )
    assert [fairest.target_margin_db, least.target_margin_db] == pytest.approx(
        [margin_db] * 2, abs=1e-3
    )
    assert [each.use_w for each in fairest.limits] == pytest.approx([4, 4], rel=1e-3)
    assert_within_limits(problem, fairest)


def test_a_group_that_is_slightly_too_weak_beside_uncapped_bss_is_proven_to_be():
    problem = chaos_scenario(8247).problem.with_targets([2.22, 7.77, 5.2, 5.98])
    assert sdp_cap_share(problem) > 1.05
    result = solve(problem)
    assert result.status == verdict(problem, result) == "infeasible"


def test_a_protected_receiver_alone_can_set_the_margin():
    problem = lone_user(R_protected=np.eye(2)[None, None], max_protected_w=0.9)
    result = solve(problem)
    assert verdict(problem, result) == "infeasible"
    assert result.target_margin_db == pytest.approx(10 * np.log10(5 * 0.9 / 9), abs=1e-3)


@pytest.mark.parametrize(
    "name", ["hex7-antennas", "hex7-both", "umi3-antennas", "umi3-protected", "joint12"]
)
def test_the_reference_problems(name):
    expected = json.loads(shared_file("limits/expected.json").read_text())[name]
    problem = load(shared_file(f"limits/{name}.npz"))
    result = solve(problem)
    assert result.status == verdict(problem, result) == "optimal"
    assert result.total_power_w == pytest.approx(expected["total_power_w"], rel=1e-6)
    assert sum(each.price > 0 for each in result.limits) == expected["binding_limits"]
    assert_serves(problem, result)


@pytest.mark.parametrize("seed", range(16))
def test_mixed_limits_agree_with_the_sdp(seed):
    problem = mixed(seed)
    result = solve(problem)
    assert verdict(problem, result) == result.status
    if sdp_cap_share(problem) < 1:
        assert result.status == "optimal"
        assert result.total_power_w == pytest.approx(sdp_optimum(problem)[0], rel=1e-5)
        assert_serves(problem, result)
        return
    assert result.status == "infeasible"
    assert sdp_cap_share(raised(problem, result.target_margin_db - 0.01)) < 1
    assert sdp_cap_share(raised(problem, result.target_margin_db + 0.01)) > 1
    some = solve(problem, admit=True)
    assert_within_limits(problem, some)
    if some.status != "infeasible":
        served = problem.with_users(some.admitted)
        assert some.total_power_w == pytest.approx(sdp_optimum(served)[0], rel=1e-5)


@pytest.mark.parametrize("seed", [19, 43, 179])
def test_tied_beams_are_blended_where_users_share_a_cell(seed):
    problem = mixed(seed)
    result = solve(problem, tol=1e-6)
    assert result.status == "optimal"
    assert result.total_power_w == pytest.approx(sdp_optimum(problem)[0], rel=1e-5)
    assert_serves(problem, result)


def test_with_a_duality_gap_the_design_keeps_to_the_limits_and_gives_the_gap():
    problem = mixed(37)
    result, (relaxed_w, has_rank_one) = solve(problem), sdp_optimum(problem)
    assert (result.status, has_rank_one) == ("feasible", False)
    assert 0.98 * result.total_power_w < result.lower_bound_w <= relaxed_w * (1 + 1e-6)
    assert_serves(problem, result)


def rank_two():
    links = correlations(np.random.default_rng(0), (2, 5), 40, 2)
    free = Problem(links, [0, 0, 1, 1, 1], 5, 1.0)
    best = solve(free)
    half_w = (best.power_w[2:] @ np.abs(best.beams[2:, :20]) ** 2).sum()
    groups = np.tile(np.arange(40) // 20, (2, 1))
    caps_w = [[10 * half_w] * 2, [0.7 * half_w, 10 * half_w]]
    return with_limits(free, antenna_group=groups, max_group_power_w=caps_w)


def tied():
    """Two directions are equally good, and the cap on an antenna fits only a blend."""
    link = np.diag([1.0, 1.0, *[0.0] * 38])[None, None]
    return Problem(link, [0], 0, 1.0, max_antenna_power_w=0.55)


@pytest.mark.parametrize("objective", ["min-power", "max-min"])
@pytest.mark.parametrize("make", [lambda: joint(0, 10, 4, 5), rank_two, tied])
def test_factors_give_what_whole_matrices_give(make, objective, monkeypatch):
    problem = make()
    quick = solve(problem, objective=objective, tol=1e-6)
    assert problem.links.factors
    assert_within_limits(problem, quick)
    monkeypatch.setattr(low_rank, "most_rank", lambda _: 0)
    whole = solve(problem := make(), objective=objective, tol=1e-6)
    assert not problem.links.factors
    assert quick.status == whole.status == "optimal"
    if objective == "max-min":
        assert quick.target_margin_db == pytest.approx(whole.target_margin_db, abs=1e-3)
    else:
        assert verdict(problem, quick) == "optimal"
        assert quick.total_power_w == pytest.approx(whole.total_power_w, rel=1e-6)
