"""The verdict that the nodes give themselves, for a monitor with no channels."""

import json
import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import yaml

from cellbeam import InputError, Problem, load, solve
from cellbeam.certificate.bounds import lower_bound_w
from cellbeam.certificate.margin import OPTIMAL_GAP_DB
from cellbeam.scenarios import antenna_errors
from cellbeam.scenarios.timeline import Event, Timeline
from protocol.wire.messages import BsTelemetry
from testbed import simulate
from testbed.chaos.invariants import Violation
from testbed.chaos.simulation import ChaosSimulation, chaos_scenario
from testbed.containers.snapshot import read_snapshot
from testbed.dashboard.metrics import exposition
from testbed.dashboard.view import View
from testbed.judging import adding_up, blind
from testbed.judging.blind import BlindJudge
from testbed.judging.judge import Judge
from tests.helpers.commands import assert_optimum, cellbeam, cellbeam_json, column, strict_json
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.networks import KINDS, network, raised, surpluses, with_caps, with_links
from tests.helpers.reference import case, field_case
from tests.helpers.release import with_released_stations
from tests.helpers.simulations import assert_reaches_optimum, simulation_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("find", "name"),
    [
        *((case, name) for name in ("capped", "five-links", "near-limit", "uneven", "wide-range")),
        *((field_case, name) for name in ("etoile", "four-caps", "umi3-capped")),
    ],
)
def test_it_comes_within_two_delays_of_the_sighted_one(find, name):
    path, expected = find(name)
    sighted, unseen = (simulation_of(path, delay_ms=20, blind=on).run(5) for on in (False, True))
    assert_optimum(load(path), unseen.as_json(), expected["total_power_w"])
    assert unseen.elapsed_s <= sighted.elapsed_s + 0.04
    assert (sighted.certified_on, unseen.certified_on) == ("true_channels", "reported_channels")


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
@pytest.mark.parametrize("kind", KINDS)
def test_odd_networks(kind, algorithm):
    problem = network(kind, 1)
    problem = raised(problem, min(solve(problem, margin=True).target_margin_db - 6, 0))
    assert_reaches_optimum(simulation_of(problem, blind=True, algorithm=algorithm))


def past_its_limit(by_db, caps_w=None):
    problem = with_caps(load("pair"), caps_w)
    return raised(problem, solve(problem, margin=True).target_margin_db + by_db)


@pytest.mark.parametrize("by_db", [1e-4, 0.05, 3])
def test_an_infeasible_network_is_never_optimal(by_db):
    problem = past_its_limit(by_db)
    simulation, statuses = simulation_of(problem, blind=True, delay_ms=5), set()
    simulation.after_assessment.append(lambda m: statuses.add(m.assessment.result.status))
    outcome = simulation.run(2)
    simulation.run_until(2.0)
    assert statuses <= {"not_converged", "infeasible"}
    if by_db > 0.01:
        assert outcome.result.status == simulation.monitor.assessment.result.status == "infeasible"
        assert surpluses(problem, outcome.result.duals)[0].max() <= 0
        late = judged(simulation, simulation.monitor.snapshot(2.0)).result
        assert late.status == "infeasible"
        assert -by_db <= late.margin_bound_db <= 0


def test_overload_at_the_caps_comes_with_its_margin_and_its_blame():
    problem = past_its_limit(2, [1e-3, 2e-3])
    result = simulation_of(problem, blind=True).run(5).result
    assert result.status == "infeasible"
    assert result.target_margin_db == pytest.approx(-2, abs=0.01)
    assert -2.0001 <= result.margin_bound_db <= -1.99
    assert result.conflict_users[0] == solve(problem).conflict_users[0]


def test_admission_and_max_min():
    problem = past_its_limit(2, [1e-3, 2e-3])
    outcome = simulation_of(problem, blind=True, admit=True, delay_ms=5, loss=0.1).run(5)
    served = problem.with_users(outcome.result.admitted)
    assert_optimum(problem, outcome.as_json(), solve(served).total_power_w)
    result = simulation_of(problem, blind=True, objective="max-min").run(5).result
    assert result.status == "optimal"
    assert -2.01 <= result.target_margin_db <= -1.9999 <= result.margin_bound_db + 2e-4


@pytest.mark.parametrize("limit", ["max_power_w", "max_antenna_power_w"])
def test_max_min_is_proven_by_the_worse_of_two_parts_that_share_no_link(limit):
    gains = np.diag([1.0, 8.0]).reshape(2, 2, 1, 1)
    problem = Problem(gains, [0, 1], 0, 1.0, **{limit: 0.5})
    result = simulation_of(problem, blind=True, objective="max-min").run(5).result
    assert result.status == "optimal"
    assert result.target_margin_db == pytest.approx(10 * np.log10(0.5), abs=1e-3)
    assert 0 <= result.margin_bound_db - 10 * np.log10(0.5) <= OPTIMAL_GAP_DB


def with_errors_that_cancel_along_the_beam(off_db):
    """One user, whose true gain on the reported channel's best beam is `off_db` from that one's."""
    factors = np.array([1.5, 0.5]) * 10 ** (off_db / 20)
    return Problem(np.ones((1, 1, 2, 2)), [0], 0, 1.0, max_power_w=1.0), factors


@pytest.mark.parametrize("objective", ["min-power", "max-min"])
def test_matrices_that_are_known_to_be_wrong_prove_no_optimum(monkeypatch, objective):
    problem, factors = with_errors_that_cancel_along_the_beam(0.0)
    monkeypatch.setattr(antenna_errors, "antenna_factors", lambda *_: factors)
    result = simulation_of(problem, blind=True, objective=objective, gain_error_db=3).run(5).result
    # A matched beam would have a gain of 2.5.
    assert result.sinr_db[0] == pytest.approx(10 * np.log10(2 * result.total_power_w), abs=1e-3)
    assert result.status == "feasible"


@pytest.mark.parametrize(("off_db", "status"), [(0.0, "optimal"), (-0.003, "feasible")])
def test_estimates_prove_a_share_only_if_the_air_bears_them_out(monkeypatch, off_db, status):
    problem, factors = with_errors_that_cancel_along_the_beam(off_db)
    monkeypatch.setattr(antenna_errors, "antenna_factors", lambda *_: factors)
    network = simulation_of(problem, blind=True, objective="max-min", gain_error_db=3)
    # As beside a real radio, only the users say that their matrices are estimates.
    network.hosts["monitor"].settings = network.settings.model_copy(update={"gain_error_db": None})
    assert network.run(5).result.status == status


def test_under_a_threshold_the_bound_holds_for_the_whole_network():
    problem = load("square").with_targets(-6)
    result = simulation_of(problem, blind=True, report_threshold_db=10).run(5).result
    assert result.status == "feasible"
    assert 0.8 < result.lower_bound_w / solve(problem).total_power_w < 1


def test_it_waits_for_the_last_event():
    events = [Event(at_s=1.0, user=1, action="leave")]
    outcome = simulation_of("pair", events=events, blind=True).run(5)
    problem = load("pair")
    assert column(outcome.as_json(), "present").tolist() == [True, False, True, True]
    assert_optimum(problem, outcome.as_json(), solve(problem.with_users([0, 2, 3])).total_power_w)


def settled(problem, **settings):
    simulation = simulation_of(problem, blind=True, **settings)
    assert simulation.run(5).result.status == "optimal"
    simulation.run_until(1.0)
    return simulation, simulation.monitor.snapshot(1.0)


def judged(simulation, snapshot):
    judge = BlindJudge(simulation.directory, simulation.settings)
    return judge.assess(snapshot, settled=True, seek_proof=False)


def test_statements_from_different_versions_of_the_duals_prove_too_much_if_added_as_they_are():
    problem = past_its_limit(-2)
    simulation, snapshot = settled(problem)
    # The same users at bs0, but it takes bs1's duals from a time when bs1's targets were higher.
    _, other = settled(problem.with_targets(problem.sinr_target_db + np.array([0, 0, 1.5, 1.5])))
    now, then = (each.telemetry["bs0"] for each in (snapshot, other))
    statement = then.statement.model_copy(update={"revision": now.statement.revision})
    mixed = {**snapshot.telemetry, "bs0": now.model_copy(update={"statement": statement})}
    numbers = [report.statement.numbers for report in mixed.values() if type(report) is BsTelemetry]
    duals = np.concatenate([each.duals[:2] for each in numbers])
    naive_w = duals @ problem.noise_w / max(each.surpluses.max() for each in numbers)
    assert naive_w > 1.05 * solve(problem).total_power_w
    result = judged(simulation, replace(snapshot, telemetry=mixed)).result
    assert result.status != "optimal"
    assert 0 < result.lower_bound_w <= lower_bound_w(problem, duals)


def test_a_statement_about_older_channels_proves_nothing():
    problem = load("pair")
    simulation, snapshot = settled(problem)
    links = problem.R.copy()
    links[0, 3] *= 1 + 1e-9
    _, other = settled(with_links(problem, links))
    report = snapshot.telemetry["users1"]
    newer = tuple(
        said.model_copy(update={"links": new.links})
        for said, new in zip(report.statements, other.telemetry["users1"].statements, strict=True)
    )
    telemetry = {**snapshot.telemetry, "users1": report.model_copy(update={"statements": newer})}
    assessment = judged(simulation, replace(snapshot, telemetry=telemetry))
    assert assessment.result.lower_bound_w == 0
    assert assessment.reason == "bs0 does not yet hold the newest channel of user 3"


def test_chaos_would_catch_a_false_blind_optimum(monkeypatch):
    monkeypatch.setattr(adding_up.Ledger, "lower_bound_w", lambda *_: 1.0)
    right = blind._certificate
    monkeypatch.setattr(blind, "_certificate", lambda *given: replace(right(*given), optimal=True))
    with pytest.raises(Violation, match="judged blind"):
        for seed in range(20):
            ChaosSimulation(chaos_scenario(seed), seed).run(60)


def test_a_released_bs_is_named_as_the_reason():
    outcome = with_released_stations(simulation_of("pair", blind=True), ["bs1"]).run(1)
    assert outcome.reason.startswith("bs1 has not stated its part")


def test_a_monitor_with_other_channels_says_so():
    problem = load("pair")
    simulation, snapshot = settled(problem)
    wrong = Timeline(with_links(problem, problem.R * np.array([1, 1, 0.5, 1])[:, None, None]))
    judge = Judge(wrong, simulation.directory, simulation.settings)
    reason = judge.assess(snapshot, settled=True, seek_proof=False).reason
    assert reason.startswith("the monitor's channels differ from what the users report: user 2")


@pytest.mark.parametrize("name", ["pair", "hex19"])
def test_the_page_and_the_metrics(name):
    simulation = simulation_of(name, blind=True)
    simulation.start("monitor")
    for _ in range(2):  # before anyone is heard, and at the verdict
        view = View(simulation.monitor)
        view.observe(simulation.now_s)
        shown = strict_json(
            json.dumps(view.picture(simulation.now_s) | view.pulse(simulation.now_s))
        )
        metrics = exposition(simulation.monitor, simulation.now_s).decode()
        if not simulation.now_s:
            simulation.run(5)
    assert shown["verdict"]["status"] == "optimal"
    assert [user["state"] for user in shown["users"]] == ["met"] * load(name).user_count
    assert 'cellbeam_status{status="optimal"} 1.0' in metrics
    assert 'cellbeam_user_sinr_db{bs="bs0",name="0",user="0"}' in metrics


def test_run_as_real_processes(tmp_path):
    report = cellbeam_json("run", "pair", "--blind", "--report", tmp_path / "report.png")
    assert_optimum(load("pair"), report, solve(load("pair")).total_power_w)
    assert report["certified_on"] == "reported_channels"


def test_a_deployed_network_with_a_guest_is_optimal(tmp_path):
    pair, port = load("pair"), free_base_port(3)
    assert not cellbeam(
        "deploy", "pair", "--blind", "--out", tmp_path, "--base-port", port
    ).returncode
    assert not (tmp_path / "monitor" / "channels.npz").exists()
    with Deployed(tmp_path) as nodes:
        guest = shutil.copytree(tmp_path / "users0", tmp_path / "guest")
        (guest / "secret.key").unlink()
        own = pair.R[:, [0]].conj()
        np.savez(guest / "channels.npz", R=own, serving_bs=[0], sinr_target_db=-10, noise_w=1e-12)
        text = nodes.path("guest").read_text().replace('name = "users0"', 'name = "guest"')
        nodes.path("guest").write_text(
            text.replace("users = [\n    0,\n    1,\n]", "users = [100]")
        )
        table = nodes.run("guest", "--introduce").stdout
        for name in ("bs0", "bs1"):
            nodes.path(name).write_text(nodes.path(name).read_text() + table)
        for name in ("bs0", "bs1", "users0", "users1", "guest"):
            nodes.start(name)
        nodes.wait_for_log("bs0", "users", "[0, 1, 100]")
        done = nodes.run("monitor", "--until-optimal", "--timeout", 60, "--json", "--no-dashboard")
    report = strict_json(done.stdout)
    joined = Problem(np.concatenate([pair.R, own], axis=1), [0, 0, 1, 1, 0], -10, 1e-12)
    assert_optimum(joined, report, solve(joined).total_power_w)
    assert report["users"][-1]["name"] == "100"


def test_containers_are_deployed_blind(tmp_path):
    for target in ("compose", "swarm"):
        done = cellbeam("deploy", "pair", "--blind", "--target", target, "--out", tmp_path / target)
        assert done.returncode == 0, done.stderr
    scenario = read_snapshot(tmp_path / "compose" / "cellbeam-network")
    assert scenario.settings.blind and scenario.problem.user_count == 4
    assert "channels" not in tomllib.loads((tmp_path / "swarm/monitor/node.toml").read_text())
    (stack,) = (tmp_path / "swarm").glob("*.yml")
    secrets = yaml.safe_load(stack.read_text())["services"]["monitor"]["secrets"]
    assert {secret["target"] for secret in secrets} == {"node.toml", "secret.key"}


def test_a_blind_results_problem_cannot_be_solved_and_says_why():
    with pytest.raises(InputError, match="has no channels"):
        solve(simulate("pair", blind=True).problem)
