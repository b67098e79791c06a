"""Whole networks that steer by the shared model: caps, overload and max-min, in few delays."""

import numpy as np
import pytest

from benchmarks.coordination import capped_drop, overloaded_drop
from benchmarks.sparse import sparse_drop
from cellbeam import load, solve
from cellbeam.scenarios.timeline import Event
from testbed.judging.outcome import Outcome
from tests.helpers.commands import assert_meets_targets, assert_optimum, cellbeam_json, sinr_db
from tests.helpers.networks import bs_power_w, raised, with_caps, with_links
from tests.helpers.reference import case, field_case
from tests.helpers.release import SECOND, with_released_stations, with_released_users
from tests.helpers.simulations import (
    assert_reaches_optimum,
    assert_within_caps,
    run_to_status,
    simulation_of,
    stations,
    watch_air,
)
from tests.helpers.small_drops import capped

pytestmark = pytest.mark.slow

DELAY_S = 0.02
ROUGH = {"loss": 0.2, "jitter_ms": 10}


def within_delays(source, delays, **settings):
    """The problem and the report of a run that must be `optimal` by then, and keep to its caps."""
    simulation = simulation_of(source, delay_ms=1000 * DELAY_S, **settings)
    problem, air = simulation.scenario.problem, watch_air(simulation)
    report = simulation.run(delays * DELAY_S).as_json()
    assert report["status"] == "optimal", report["reason"]
    if problem.max_power_w is not None:
        assert_within_caps(air, problem)
    return problem, report


@pytest.mark.parametrize(
    "name", ["etoile", "uma21", "umi3-capped", "three-caps", "four-caps", "sparse37"]
)
def test_a_field_network_is_optimal_in_15_delays(name):
    path, expected = field_case(name)
    assert_optimum(*within_delays(path, 15), expected["total_power_w"])


def test_a_network_near_its_limit_is_optimal_in_15_delays():
    path, expected = case("near-limit")
    assert_optimum(*within_delays(path, 15), expected["total_power_w"])


@pytest.mark.parametrize(("binding", "settings"), [(1, {}), (3, {}), (5, {}), (4, ROUGH)])
def test_several_caps_bind_at_once(binding, settings):
    problem = next(filter(None, (capped_drop(seed, binding) for seed in range(50))))
    delays = 100 if settings else 20
    assert_optimum(*within_delays(problem, delays, **settings), solve(problem).total_power_w)


@pytest.mark.parametrize("name", ["etoile-overloaded", "uma21-overloaded"])
def test_an_overloaded_field_network_admits_nearly_as_many_as_solve(name):
    path, expected = field_case(name)
    problem, report = within_delays(path, 100, admit=True)
    admitted = np.array([user["admitted"] for user in report["users"]])
    assert admitted.sum() >= expected["admitted_at_least"] - 1
    assert_optimum(problem, report, solve(problem.with_users(admitted)).total_power_w)


@pytest.mark.parametrize("name", ["etoile-overloaded", "textbook-16x3-overloaded"])
def test_max_min_on_a_field_network(name):
    path, expected = field_case(name)
    problem, report = within_delays(path, 60, objective="max-min")
    worst_db = (sinr_db(problem, report) - problem.sinr_target_db).min()
    assert worst_db == pytest.approx(expected["target_margin_db"], abs=0.01)
    assert worst_db == pytest.approx(report["target_margin_db"], abs=1e-6)
    assert report["margin_bound_db"] >= expected["target_margin_db"] - 5e-4


def an_overloaded_drop():
    return next(filter(None, map(overloaded_drop, range(50))))


def test_admission_and_max_min_under_loss():
    problem = an_overloaded_drop()
    _, report = within_delays(problem, 400, admit=True, **ROUGH)
    assert sum(user["admitted"] for user in report["users"]) >= (
        solve(problem, admit=True).admitted.sum() - 1
    )
    _, report = within_delays(problem, 80, objective="max-min", **ROUGH)
    assert report["target_margin_db"] == pytest.approx(solve(problem).target_margin_db, abs=0.01)


def test_max_min_runs_as_real_processes(tmp_path):
    problem = with_caps(load("pair"), [1e-3, 2e-3])
    keys = ("R", "serving_bs", "sinr_target_db", "noise_w", "max_power_w")
    np.savez(tmp_path / "capped.npz", **{key: getattr(problem, key) for key in keys})
    report = cellbeam_json("run", tmp_path / "capped.npz", "--objective", "max-min")
    best_db = solve(problem, margin=True).target_margin_db
    assert report["status"] == "optimal"
    assert (sinr_db(problem, report) - problem.sinr_target_db).min() >= best_db - 0.01


def test_an_overload_with_no_caps_is_shared_evenly_at_a_bounded_power():
    problem = load("hex7").with_targets(25)
    simulation = simulation_of(problem, delay_ms=20)
    air = watch_air(simulation)
    margin_db = simulation.run(5).result.target_margin_db
    simulation.run_until(2.0)
    simulation.monitor.assess(2.0)
    short_db = simulation.monitor.assessment.result.sinr_db - 25
    assert margin_db - 0.4 < short_db.min() <= short_db.max() < margin_db
    final_w = max(bs.power.on_air.power_w.sum() for bs in stations(simulation))
    assert max(on_air.power_w.sum() for _, _, on_air in air) < 2 * final_w


def capped_chain():
    """Seven cells in which only those next in number hear each other, and two caps bind."""
    problem = load("hex7").with_targets(3)
    is_near = np.abs(np.arange(7)[:, None] - problem.serving_bs) <= 1
    return capped(with_links(problem, problem.R * is_near[:, :, None, None]), [1, 5, 1, 1, 1, 5, 1])


def view_sizes(simulation):
    return [len(bs.rounds.view.reports) for bs in stations(simulation)]


def test_views_widen_to_two_hops_only_while_a_cap_binds():
    relief = [Event(at_s=2, user=user, action="target", sinr_target_db=-3) for user in range(14)]
    simulation = simulation_of(capped_chain(), events=relief, delay_ms=20)
    simulation.run(1.9)
    assert simulation.monitor.assessment.result.status == "optimal"
    assert view_sizes(simulation) == [2, 4, 3, 3, 3, 4, 2]  # only bs1 and bs5 have caps
    simulation.run_until(3.0)
    assert simulation.monitor.assessment.result.status == "optimal"
    assert view_sizes(simulation) == [2, 3, 3, 3, 3, 3, 2]
    assert not any(bs.rounds.state.corrections for bs in stations(simulation))


def test_neighbours_whose_views_differ_settle_their_coupled_prices():
    problem = sparse_drop(3, 19, "capped", capped_share=0.4)
    _, report = within_delays(problem, 40)
    assert_optimum(problem, report, solve(problem).total_power_w)


def test_a_restarted_bs_finds_its_price_again():
    problem = capped_chain()
    simulation = simulation_of(problem, delay_ms=20)
    air = watch_air(simulation)
    assert_reaches_optimum(simulation)
    simulation.crash("bs5")
    run_to_status(simulation, "not_converged", within_s=10)
    simulation.start("bs5")
    run_to_status(simulation, "optimal", within_s=10)
    report = Outcome.of_monitor(simulation.monitor, simulation.now_s).as_json()
    assert_optimum(problem, report, solve(problem).total_power_w)
    assert_within_caps(air, problem)


def test_caps_hold_with_a_report_threshold():
    problem = next(filter(None, (capped_drop(seed, 1) for seed in range(50))))
    problem = with_caps(problem, 1.02 * problem.max_power_w)
    simulation = simulation_of(problem, delay_ms=20, report_threshold_db=30)
    air = watch_air(simulation)
    outcome = simulation.run(20)
    assert outcome.result.status in ("feasible", "optimal")
    assert_meets_targets(problem, outcome.as_json())
    assert_within_caps(air, problem)


@pytest.mark.parametrize("old", ["bs0", "bs1"])
@pytest.mark.parametrize("kind", ["no caps", "one cap", "admit"])
def test_what_settled_in_the_release_settles_beside_it(kind, old):
    problem = load("pair")
    problem = raised(problem, solve(problem, margin=True).target_margin_db - 3)
    if kind == "one cap":
        priced = solve(with_links(problem, problem.R / np.array([3, 1])[:, None, None, None]))
        problem = with_caps(problem, [bs_power_w(problem, priced.power_w)[0] / 3, np.inf])
    elif kind == "admit":
        problem = raised(problem, 5)
    simulation = simulation_of(problem, admit=kind == "admit", delay_ms=10, power_period_s=0.005)
    air = watch_air(with_released_stations(simulation, [old]))
    outcome = simulation.run(60)
    served = problem.with_users(outcome.result.admitted)
    assert served.user_count == problem.user_count - (kind == "admit")
    assert_optimum(problem, outcome.as_json(), solve(served).total_power_w)
    if kind == "one cap":
        assert_within_caps(air, problem)


@pytest.mark.parametrize("settings", [{}, {"admit": True}, {"objective": "max-min"}])
def test_a_whole_view_is_shared_with_the_second_release(settings):
    problem = an_overloaded_drop() if settings else capped_drop(0, 3)
    simulation = simulation_of(problem, delay_ms=20, **settings)
    result = with_released_stations(simulation, ["bs0", "bs3"], SECOND).run(60 * DELAY_S).result
    best = solve(problem.with_users(result.admitted), **settings)
    assert result.status == "optimal"
    if "objective" in settings:
        assert result.target_margin_db == pytest.approx(best.target_margin_db, abs=0.01)
    else:
        assert result.total_power_w == pytest.approx(best.total_power_w, rel=1e-4)


def test_caps_in_partial_views_need_no_word_from_older_user_nodes():
    simulation = simulation_of(capped_chain(), delay_ms=20)
    assert_reaches_optimum(with_released_users(simulation, ["users1", "users4"], SECOND), 3)


@pytest.mark.parametrize(
    ("name", "settings", "within_db"),
    [
        ("three-caps", {"pilots": 256}, 0.1),
        ("three-caps", {"report_threshold_db": 25} | ROUGH, 0.1),
        ("four-caps", {"pilots": 256, "measurement_noise_db": 1, "blind": True}, 0.3),
    ],
)
def test_caps_settle_on_inexact_matrices(name, settings, within_db):
    simulation = simulation_of(field_case(name)[0], delay_ms=20, **settings)
    problem, air = simulation.scenario.problem, watch_air(simulation)
    report = simulation.run(120 * DELAY_S).as_json()
    assert report["status"] == "feasible"
    assert np.abs(sinr_db(problem, report) - problem.sinr_target_db).max() < within_db
    assert_within_caps(air, problem)


@pytest.mark.parametrize("blind", [False, True])
def test_estimates_that_fall_short_are_overloaded_and_not_infeasible(tmp_path, blind):
    path, _ = field_case("four-caps")
    (tmp_path / "few.toml").write_text(f"problem = '{path}'\n[network]\npilots = 64\n")
    flags = ["--delay-ms", 20, *["--blind"] * blind]
    report = cellbeam_json("simulate", tmp_path / "few.toml", *flags, exit_code=5)
    assert report["status"] == "overloaded" and report["lower_bound_w"] is not None
    assert (sinr_db(load(path), report) < load(path).sinr_target_db).any()


def test_distant_overloads_clear_side_by_side():
    problem = sparse_drop(0, 37, "overloaded")
    problem, report = within_delays(problem, 150, admit=True, power_period_s=0.005)
    admitted = np.array([user["admitted"] for user in report["users"]])
    assert solve(problem, admit=True).admitted.sum() - 1 <= admitted.sum() < problem.user_count
    assert_optimum(problem, report, solve(problem.with_users(admitted)).total_power_w)
