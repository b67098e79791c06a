import json
import math
from dataclasses import replace

import numpy as np
import pytest

from cellbeam import Problem
from cellbeam.loading import load_scenario
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Event
from protocol.delivery.inbox import Inbox
from protocol.delivery.link import Link
from protocol.delivery.outbox import Outbox, Unacked
from protocol.wire.messages import CsiForward, DualUpdate
from testbed.chaos.invariants import Violation
from testbed.chaos.schedule import Outage, PathFaults, Twin
from testbed.chaos.simulation import ChaosSimulation
from testbed.chaos.sweep import failure_of
from testbed.judging.blind import BlindJudge
from testbed.judging.monitor import Monitor
from tests.helpers.commands import cellbeam
from tests.helpers.simulations import simulation_of

pytestmark = pytest.mark.slow

BLOCK = 10


@pytest.mark.parametrize("first", range(0, 300, BLOCK))
def test_seeds_pass(first):
    assert [failure for seed in range(first, first + BLOCK) if (failure := failure_of(seed))] == []


def test_a_demand_is_sent_again_to_a_bs_that_restarted_onto_the_same_power():
    assert failure_of(3217) is None


def test_a_cell_at_its_own_limit_proves_its_optimum_despite_a_neighbours_older_dual():
    assert failure_of(4057) is None


def test_a_user_who_returns_does_not_revive_a_matrix_from_its_earlier_visit():
    inbox, old = Inbox(), CsiForward(user=7, matrix=b"old")
    inbox.offer(CsiForward(user=7, matrix=b"new"), seq=2)
    inbox.offer(DualUpdate(users=(), duals=()), seq=3)
    inbox.offer(DualUpdate(users=(7,), duals=(1.0,)), seq=4)
    assert not inbox.offer(old, seq=1)
    assert inbox.offer(old, seq=5)


def test_a_restarted_host_keeps_no_timer_of_its_earlier_life():
    simulation = simulation_of("pair", events=[Event(at_s=0.25, user=0, action="leave")])
    host = simulation.hosts["users0"]
    host.clock_offset_s = 1024.0
    simulation.run(0.2)
    simulation.crash("users0")
    host.clock_offset_s, host.clock_s = 0.0, -math.inf
    simulation.start("users0")  # both lives want a tick at the instant of the event
    simulation.run_until(1.0)
    assert host.clock_s <= 1.01


def first_failure():
    return next(filter(None, map(failure_of, range(60))), "")


def test_it_fails_without_the_sequence_check(monkeypatch):
    monkeypatch.setattr(Inbox, "_is_outdated", lambda *_: False)
    failure = first_failure()
    assert "Violation" in failure and "took an older" in failure
    assert "replay it with: cellbeam simulate --chaos --seed " in failure


def test_it_fails_without_the_resend(monkeypatch):
    monkeypatch.setattr(Link, "_resend_s", lambda _: 1e9)
    assert "after the last fault, the network is still" in first_failure()


def test_it_fails_when_a_restart_goes_unnoticed(monkeypatch):
    monkeypatch.setattr(Link, "_outlives_adoption", lambda *_: False)
    assert first_failure().startswith("Violation")


def test_it_fails_when_any_session_is_believed(monkeypatch):
    monkeypatch.setattr(Link, "_change_session", lambda link, to, *_: not link._adopt(to.session))
    assert "took an older" in first_failure()


def calm(scenario, **faults):
    """Five seconds in which only these faults happen."""
    simulation = ChaosSimulation(scenario)
    path_faults = dict.fromkeys(simulation.schedule.path_faults, PathFaults(0.0, 0.001, 0.0, 0.0))
    nothing = {"outages": (), "partitions": (), "twins": ()}
    simulation.schedule = replace(
        simulation.schedule, end_s=5.0, path_faults=path_faults, **nothing | faults
    )
    return simulation


def test_it_fails_when_a_twins_survivor_does_not_send_again(monkeypatch):
    twins = (Twin("users0", 1.0, 2.0, stops_the_older=False),)
    assert calm(load_scenario("pair"), twins=twins).run(10).result.status == "optimal"
    monkeypatch.setattr(Outbox, "doubt", lambda _: None)
    with pytest.raises(Violation, match="is not yet served"):
        calm(load_scenario("pair"), twins=twins).run(10)


@pytest.mark.parametrize(
    "pile",
    [list(range(100_000)), tuple(range(100_000)), np.zeros(100_000), bytes(1_000_000)],
    ids=lambda pile: type(pile).__name__,
)
def test_it_fails_when_something_piles_up_in_a_slotted_object_for_a_while(pile):
    simulation = calm(load_scenario("pair"))

    def plant(value):
        simulation.hosts["bs0"].node.links["bs1"].planted = Unacked(None, seqs=value)

    simulation.at(1.5, plant, pile)
    simulation.at(3.5, plant, ())
    with pytest.raises(Violation, match=f"bs0 holds a {type(pile).__name__} that has grown to"):
        simulation.run(10)


def run_with_a_long_crash(scenario, names):
    outages = tuple(Outage("crash", name, 1.0, 5.0) for name in names)
    return calm(scenario, outages=outages).run(10)


def test_an_empty_bs_that_has_yet_to_transmit_is_taken_to_be_off_the_air():
    scenario = load_scenario("pair")
    scenario = replace(scenario, problem=scenario.problem.with_users([0]))
    assert run_with_a_long_crash(scenario, ["bs1"]).result.status == "optimal"


def test_it_fails_when_the_monitor_trusts_old_telemetry(monkeypatch):
    def never_heard(monitor, _):
        return tuple(name for name, at_s in monitor.known_alive_s.items() if math.isinf(at_s))

    crash = load_scenario("pair"), ["bs0", "bs1"]
    assert run_with_a_long_crash(*crash).result.status == "optimal"
    monkeypatch.setattr(Monitor, "silent", never_heard)
    with pytest.raises(Violation, match="has long left"):
        run_with_a_long_crash(*crash)


def test_a_seed_gives_the_same_bytes(tmp_path):
    traces = [tmp_path / "first.jsonl", tmp_path / "second.jsonl"]
    runs = [cellbeam("simulate", "--chaos", "--seed", 7, "--json", "--trace", t) for t in traces]
    assert runs[0].returncode == 0, runs[0].stderr
    assert runs[0].stdout == runs[1].stdout
    assert traces[0].read_bytes() == traces[1].read_bytes()
    assert json.loads(traces[0].read_text().splitlines()[0])["format_version"] == 1


def test_a_failure_prints_its_replay_command():
    arguments = "simulate pair --chaos --seed 3 --loss 1 --timeout 0"
    done = cellbeam(*arguments.split())
    assert done.returncode == 1
    assert f"replay it with: cellbeam {arguments}" in done.stderr


def test_it_fails_on_a_false_infeasible(monkeypatch):
    problem = Problem(np.ones((1, 1, 1, 1)), [0], 0, 1.0, max_power_w=1.05)
    scenario = Scenario(problem, Settings(pilots=1))
    assert calm(scenario).run(10).result.status == "optimal"
    monkeypatch.setattr(BlindJudge, "assess", claiming_infeasible(BlindJudge.assess))
    with pytest.raises(Violation, match="infeasible of targets that can be met"):
        calm(scenario).run(10)


def claiming_infeasible(assess):
    def wrongly(*arguments, **options):
        assessment = assess(*arguments, **options)
        return replace(assessment, result=replace(assessment.result, status="infeasible"))

    return wrongly


def test_a_correction_that_true_matrices_no_longer_need_is_dropped():
    """Even a tiny one would leave the network `overloaded`, where there is a proof."""
    assert failure_of(8247) is None


def test_corrections_do_not_swing_against_power_control_near_the_feasibility_limit():
    assert failure_of(6761) is None


def test_an_overload_is_acted_on_when_corrections_settle_and_no_other_news_comes():
    assert failure_of(7989) is None


def test_a_straggler_from_before_a_twin_came_and_went_is_dropped():
    assert failure_of(1964) is None


@pytest.mark.parametrize("seed", [2715, 5061], ids=["while all are served", "in an overload"])
def test_a_handover_that_was_not_obeyed_is_ordered_afresh(seed):
    assert failure_of(seed) is None


def test_a_user_who_is_rejected_after_a_move_is_served_by_its_former_bs():
    assert failure_of(6654) is None


def test_a_user_whom_two_bss_reject_does_not_go_to_and_fro_for_ever():
    assert failure_of(778) is None
