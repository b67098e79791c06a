"""The margin, the users in conflict, and admission."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.overloaded import most_servable, overloaded_drops
from cellbeam import Problem, load, solve
from testbed.cli.app import app
from tests.helpers.networks import KINDS, assert_infeasible, assert_optimal, network, raised
from tests.helpers.saved_arrays import cellbeam_here
from tests.helpers.sdp import sdp_total_power_w


def one_antenna(gains, target_db, caps_w=None):
    """One user in each cell; `gains[m][u]` is from BS m to user u."""
    links = np.array(gains, dtype=float)[:, :, None, None]
    return Problem(links, range(len(links)), target_db, 1, caps_w)


def among(problem, users):
    return problem.with_users(np.array(users))


def assert_optimal_for_the_admitted(problem, result):
    admitted = result.admitted
    served = {name: getattr(result, name)[admitted] for name in ("power_w", "beams", "duals")}
    assert_optimal(among(problem, np.flatnonzero(admitted)), replace(result, **served))
    assert not result.power_w[~admitted].any() and not result.duals[~admitted].any()
    assert np.isneginf(result.sinr_db[~admitted]).all()
    np.testing.assert_allclose(np.linalg.norm(result.beams, axis=1), 1)


@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("kind", KINDS)
def test_margin_parts_an_optimum_from_a_proof(kind, decades):
    problem = network(kind, 0, decades=decades, odd_units=True, size=(3, 9, 3))
    margin_db = solve(problem, margin=True).target_margin_db
    assert solve(raised(problem, margin_db - 1e-3), tol=1e-4).status == "optimal"
    beyond = raised(problem, margin_db + 1e-3)
    result = solve(beyond)
    assert_infeasible(beyond, result)
    assert result.target_margin_db == pytest.approx(-1e-3, abs=2e-4)


@pytest.mark.parametrize("leak", [1e-20, 1e-3, 1e6])
def test_margin_with_one_antenna_is_that_of_the_spectral_radius(leak):
    cross = leak * np.random.default_rng(0).random((5, 5)) * (1 - np.eye(5))
    expected_db = -10 * math.log10(np.abs(np.linalg.eigvals(cross)).max()) - 3
    result = solve(one_antenna(np.eye(5) + cross, 3), margin=True)
    assert result.target_margin_db == pytest.approx(expected_db, abs=1e-4)


@pytest.mark.parametrize(
    "problem",
    [
        one_antenna([[1]], 0),
        one_antenna(np.eye(4) + np.eye(4, k=1), 0),
        network("rank-one", 0, size=(2, 4, 4)),
    ],
    ids=["one user", "one-way chain", "zero-forcing"],
)
def test_margin_is_infinite_where_nothing_limits_the_targets(problem):
    assert solve(problem, margin=True).target_margin_db == math.inf


def test_a_feasible_result_has_no_margin_unless_asked():
    result = solve(load("pair"))
    assert (result.target_margin_db, result.conflict_users) == (None, ())


@pytest.mark.parametrize("kind", ["general", "rank-one", "sparse"])
def test_conflict_is_infeasible_alone_and_feasible_without_any_one_of_it(kind):
    problem = network(kind, 1, targets_db=(5, 10), size=(3, 10, 2))
    users = list(solve(problem).conflict_users)
    assert sdp_total_power_w(among(problem, users)) == math.inf
    for user in users:
        rest = among(problem, [other for other in users if other != user])
        assert_optimal(rest, solve(rest))


def test_conflict_starts_with_the_user_who_clashes_with_most():
    gains = np.eye(5) + 1e-4
    gains[3, [0, 4]] = gains[[0, 4], 3] = 0.8
    first, *others = solve(one_antenna(gains, 0)).conflict_users
    assert (first, sorted(others)) == (3, [0, 4])


def test_everyone_is_admitted_when_all_can_be_served():
    problem = load("square")
    result = solve(problem, admit=True)
    assert result.admitted.all()
    assert result.total_power_w == solve(problem).total_power_w


def test_admission_nearly_matches_exhaustive_search():
    for problem in overloaded_drops(2):
        result = solve(problem, admit=True)
        assert_optimal_for_the_admitted(problem, result)
        assert 0 <= most_servable(problem) - result.admitted.sum() <= 1
        for user in np.flatnonzero(~result.admitted):
            more = among(problem, [*np.flatnonzero(result.admitted), user])
            assert_infeasible(more, solve(more))


def test_admission_respects_caps():
    # User 0 needs more than its cap even alone, and user 2 does if user 1 or 3 is served.
    gains = np.eye(4)
    gains[[1, 3], 2] = 1
    problem = one_antenna(gains, 0, [0.5, np.inf, 1.5, 2])
    result = solve(problem, admit=True, margin=True)
    assert result.admitted.tolist() == [False, True, False, True]
    assert_optimal_for_the_admitted(problem, result)
    assert result.target_margin_db == pytest.approx(10 * math.log10(2), abs=1e-4)


def test_admission_of_nobody_is_infeasible():
    problem = one_antenna(np.eye(2), 0, 0.5)
    assert_infeasible(problem, solve(problem, admit=True))


@pytest.mark.parametrize(
    ("table", "flags", "exit_code", "admitted", "margin_db"),
    [
        ("", [], 3, 3, -10 * math.log10(2) + 1),
        ("", ["--admit", "--margin"], 0, 2, 1),
        ("[network]\nadmit = true", [], 0, 2, None),
    ],
)
def test_command(tmp_path, table, flags, exit_code, admitted, margin_db):
    triplets = {"R": np.ones((1, 3, 1, 1)), "serving_bs": [0, 0, 0]}
    np.savez(tmp_path / "triplets.npz", **triplets, sinr_target_db=-1, noise_w=1)
    (tmp_path / "scenario.toml").write_text(f'problem = "triplets.npz"\n{table}\n')
    done = CliRunner().invoke(app, ["solve", str(tmp_path / "scenario.toml"), "--json", *flags])
    report = json.loads(done.stdout)
    assert done.exit_code == exit_code
    assert sum(user["admitted"] for user in report["users"]) == admitted
    assert report.get("target_margin_db") == pytest.approx(margin_db, abs=1e-4)


@pytest.mark.parametrize("cap", ["", "max_power_dbm = 25"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("target_db", [-10, 25])
def test_the_margin_can_be_met_as_it_is_printed_and_as_it_is_stored(tmp_path, cap, seed, target_db):
    (path := tmp_path / "scenario.toml").write_text(
        f"seed = {seed}\nsinr_target_db = {target_db}\n{cap}\n"
        '[layout]\nshape = "square"\n[drop]\nusers_per_cell = 3\n'
    )
    problem, verdict = load(path), cellbeam_here("solve", path, "--margin").out
    way, size_db = re.search(r"(rise|fall) by (\S+) dB", verdict).groups()
    printed_db = float(size_db) * (1 if way == "rise" else -1)
    stored_db = solve(problem, margin=True).target_margin_db
    assert 0 <= stored_db - printed_db < 1e-3
    for margin_db in (printed_db, stored_db):
        assert solve(raised(problem, margin_db)).status in ("optimal", "feasible")
