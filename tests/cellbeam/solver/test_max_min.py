"""The largest common share of the targets, and the cheaper of two admitted sets."""

from itertools import combinations

import numpy as np
import pytest

from benchmarks.overloaded import overloaded_drops
from cellbeam import InputError, load, solve
from cellbeam.certificate.margin import certify_margin
from tests.helpers.commands import cellbeam
from tests.helpers.networks import KINDS, bs_power_w, network, raised, sinr, with_caps
from tests.helpers.reference import field_case
from tests.helpers.sdp import sdp_cap_share


def capped(problem, seed):
    caps_w = 10 ** np.random.default_rng(seed).uniform(-1, 1, problem.bs_count)
    lone_w = problem.noise_w / np.linalg.eigvalsh(problem.R).max(axis=(0, 2))
    return with_caps(problem, caps_w * lone_w.sum())


def worst_margin_db(problem, result):
    assert (bs_power_w(problem, result.power_w) <= problem.max_power_w).all()
    shares = sinr(problem, result.beams, result.power_w) / problem.sinr_target
    return 10 * np.log10(shares.min())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_beams_reach_the_margin_and_the_bound_is_above_it(kind, seed):
    problem = capped(network(kind, seed), seed)
    result = solve(problem, objective="max-min")
    assert worst_margin_db(problem, result) == pytest.approx(result.target_margin_db, abs=1e-6)
    assert result.margin_bound_db >= solve(problem, margin=True).target_margin_db - 1e-4
    gap_db = result.margin_bound_db - result.target_margin_db
    assert result.status == ("optimal" if gap_db <= 0.01 else "feasible")


@pytest.mark.parametrize("seed", range(4))
def test_the_sdp_agrees(seed):
    problem = capped(load("pair"), seed)
    result = solve(problem, objective="max-min")
    assert result.status == "optimal"
    assert sdp_cap_share(raised(problem, result.target_margin_db - 0.02)) < 1
    assert sdp_cap_share(raised(problem, result.margin_bound_db + 0.02)) > 1


@pytest.mark.parametrize("name", ["etoile", "uma21", "textbook-16x3"])
def test_an_overloaded_field_network(name):
    path, expected = field_case(f"{name}-overloaded")
    problem = load(path)
    result = solve(problem, objective="max-min")
    assert result.status == "optimal"
    assert worst_margin_db(problem, result) == pytest.approx(expected["target_margin_db"], abs=2e-3)
    assert solve(problem, admit=True).admitted.sum() >= expected["admitted_at_least"]


def test_poor_duals_give_a_poor_bound_and_never_a_wrong_one():
    problem = capped(load("pair"), 0)
    best = solve(problem, objective="max-min")
    poor = certify_margin(problem, best.beams, best.power_w / 2, best.duals * [1, 2, 3, 4])
    assert poor.margin_db < best.target_margin_db < poor.bound_db
    assert certify_margin(problem, best.beams, best.power_w * 2, best.duals).gap_db == np.inf


@pytest.mark.parametrize("command", ["solve", "simulate", "run", "deploy"])
def test_max_min_with_no_caps_says_why_not(command, tmp_path):
    out = ("--out", tmp_path / "net") if command == "deploy" else ()
    done = cellbeam(command, "pair", "--objective", "max-min", *out)
    assert done.returncode == 2
    assert "needs a power cap" in " ".join(done.stderr.split())


def test_max_min_and_admission_exclude_each_other():
    with pytest.raises(InputError, match="admi"):
        solve(capped(load("pair"), 0), objective="max-min", admit=True)


def test_admission_takes_the_cheap_set_of_the_textbook():
    path, expected = field_case("textbook-4x4-overloaded")
    result = solve(load(path), admit=True)
    assert result.admitted.sum() == expected["admitted_at_least"]
    assert result.total_power_w <= expected["total_power_w_at_most"]


def test_where_one_user_must_go_it_is_the_one_that_saves_most():
    results = ((problem, solve(problem, admit=True)) for problem in overloaded_drops(12))
    cases = [(problem, result) for problem, result in results if (~result.admitted).sum() == 1]
    assert cases
    for problem, result in cases:
        sets = combinations(range(problem.user_count), problem.user_count - 1)
        least_w = min(solve(problem.with_users(list(users))).lower_bound_w for users in sets)
        assert result.total_power_w == pytest.approx(least_w, rel=2e-3)


def test_long_work_says_how_far_it_is():
    lines = []
    solve(overloaded_drops(1)[0], admit=True, progress=lines.append)
    assert any("users are left" in line for line in lines)
