"""Users who come, go and move, estimate their channels, or leave weak links out."""

from collections import Counter

import msgpack
import numpy as np
import pytest

from cellbeam import Problem, load, solve
from cellbeam.loading import BUILTIN_FOLDER, load_scenario
from cellbeam.scenarios.timeline import Event
from tests.helpers.commands import assert_meets_targets, assert_optimum, cellbeam_json, column
from tests.helpers.simulations import assert_reaches_optimum, simulation_of, stations, watch_air
from usernode.estimation import estimated

QUICK = {"delay_ms": 10, "power_period_s": 0.005}

BORDER = """
bs = [{x_m = 0, y_m = 0}, {x_m = 200, y_m = 0}]
user = [{x_m = 90, y_m = 0}, {x_m = 30, y_m = 40}, {x_m = 210, y_m = -50}]
[[event]]
at_s = 0.2
user = 0
action = "move"
path_m = PATH
speed_mps = 100
"""


def border(tmp_path, path_m):
    (tmp_path / "border.toml").write_text(BORDER.replace("PATH", str(path_m)))
    return tmp_path / "border.toml"


def test_users_join_leave_and_change_target():
    events = [
        Event(at_s=0.2, user=0, action="join"),
        Event(at_s=0.3, user=5, action="leave"),
        Event(at_s=0.4, user=9, action="target", sinr_target_db=-4),
    ]
    simulation = simulation_of("square", events=events, **QUICK)
    air = watch_air(simulation)
    report, problem = simulation.run(5).as_json(), load("square")
    assert 0.2 < min(time_s for time_s, _, on_air in air if 0 in on_air.users) < 0.21
    assert np.flatnonzero(~column(report, "present")).tolist() == [5]
    problem = problem.with_targets(np.where(np.arange(16) == 9, -4, problem.sinr_target_db))
    assert_optimum(
        problem, report, solve(problem.with_users(np.delete(range(16), 5))).total_power_w
    )


@pytest.mark.parametrize(
    ("path_m", "serving"),
    # With an exponent of 3, the other BS is 3 dB stronger from 111.5 m on, and weaker up to 88.5 m.
    [([[110, 0]], [0]), ([[113, 0], [91, 0]], [0, 1]), ([[113, 0], [85, 0]], [0, 1, 0])],
)
def test_handover_has_hysteresis(tmp_path, path_m, serving):
    simulation = simulation_of(border(tmp_path, path_m), **QUICK)
    air = watch_air(simulation)
    report = simulation.run(5).as_json()
    assert report["status"] == "optimal"
    carriers = [int(name[2:]) for _, name, on_air in air if 0 in on_air.users]
    assert [bs for at, bs in enumerate(carriers) if carriers[at - 1 : at] != [bs]] == serving
    solved = cellbeam_json("solve", border(tmp_path, path_m))
    assert solved["users"][0]["serving_bs"] == serving[-1]
    assert report["total_power_w"] == pytest.approx(solved["total_power_w"], rel=1e-4)


def test_only_changed_matrices_are_forwarded_and_once_a_csi_period(tmp_path):
    simulation = simulation_of(border(tmp_path, [[90, 50]]), **QUICK)
    forwards = Counter()

    def tap(_, __, data):
        messages = msgpack.unpackb(data).get("messages", ())
        forwards.update(m["user"] for m in messages if m["type"] == "csi_forward")

    simulation.taps.append(tap)
    simulation.run(5)
    assert forwards == {0: 1 + 6, 1: 1, 2: 1}  # the trip takes five periods


def test_mobility_runs_as_real_processes(tmp_path):
    assert load_scenario("mobility").timeline.end_s > 60  # long enough to be watched
    text, path = (BUILTIN_FOLDER / "mobility.toml").read_text(), tmp_path / "hurried.toml"
    path.write_text(text.replace("= 1.4", "= 28").replace("speed_mps = 14", "speed_mps = 280"))
    report = cellbeam_json("run", path)
    timeline = load_scenario(path).timeline
    assert column(report, "serving_bs").tolist() == [1, 2, 0, 1, 2]
    at_end = timeline.problem_at(timeline.states(timeline.end_s))
    assert_optimum(at_end, report, cellbeam_json("solve", path)["total_power_w"])


def test_estimates_approach_the_truth_as_pilots_grow():
    truth, rng = load("square").R[:, 0], np.random.default_rng(0)
    errors = [
        np.mean([np.linalg.norm(estimated(truth, pilots, 10, rng) - truth) for _ in range(20)])
        for pilots in (100, 10_000)
    ]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.35)  # as one over the square root


def test_true_targets_are_met_with_estimated_channels_at_a_stated_cost():
    problem = load("square").with_targets(-6)
    report = simulation_of(problem, pilots=8, pilot_snr_db=10, **QUICK).run(30).as_json()
    assert report["status"] == "feasible"
    assert_meets_targets(problem, report)
    extra_db = 10 * np.log10(report["total_power_w"] / solve(problem).total_power_w)
    assert report["extra_power_db"] == pytest.approx(extra_db, abs=1e-6)
    assert extra_db > 0.01


def test_a_report_threshold_saves_traffic_and_keeps_the_verdict_honest():
    problem = load("square").with_targets(-6)
    full = assert_reaches_optimum(simulation_of(problem, **QUICK))
    network = simulation_of(problem, report_threshold_db=10, **QUICK)
    sparse = network.run(30)
    assert sparse.result.status == "feasible"
    assert_meets_targets(problem, sparse.as_json())
    assert sparse.result.lower_bound_w < full.result.total_power_w < sparse.result.total_power_w
    gains = np.trace(problem.R, axis1=2, axis2=3).real
    strong = gains >= gains[problem.serving_bs, range(16)] / 10
    assert [len(bs.dual.keys) for bs in stations(network)] == strong.sum(axis=1).tolist()
    assert sparse.backhaul["bytes"] < full.backhaul["bytes"]


def near_its_limit():
    """Two links whose only coupling is over the backhaul, 0.3 dB from infeasible."""
    return Problem(np.array([[1.0, 0.5], [0.5, 1.0]])[:, :, None, None], [0, 1], 2.71, 1e-3)


def test_lookahead_shortens_slow_convergence():
    ahead, plain = (
        assert_reaches_optimum(simulation_of(near_its_limit(), delay_ms=100, lookahead=on), 100)
        for on in (True, False)
    )
    assert ahead.elapsed_s < plain.elapsed_s / 2
