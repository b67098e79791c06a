"""The restart of one BS disturbs the others as little as it can, and never for long."""

import numpy as np
import pytest

from bsnode.restart import KEEP_S, WAIT_S
from cellbeam import load, solve
from cellbeam.scenarios.timeline import Event
from testbed.judging.outcome import Outcome
from tests.helpers.commands import assert_optimum
from tests.helpers.simulations import (
    assert_reaches_optimum,
    run_to_status,
    simulation_of,
    stations,
    watch_air,
)

SQUARE = load("square").with_targets(-7)
WITHOUT_CELL_1 = SQUARE.with_users(np.flatnonzero(SQUARE.serving_bs != 1))


def settled(source=SQUARE, **settings):
    simulation = simulation_of(source, **{"delay_ms": 10} | settings)
    assert_reaches_optimum(simulation)
    simulation.run_until(simulation.now_s + 3.0)
    return simulation


def restart(simulation, name, away_s):
    """The transport tells its peers of the new connection, as ZeroMQ does."""
    simulation.crash(name)
    simulation.run_until(simulation.now_s + away_s)
    simulation.start(name)
    for other in simulation.hosts:
        simulation.reconnect(other, name)


def all_duals(simulation):
    return np.concatenate([node.dual.duals for node in stations(simulation)])


def assert_is_at_optimum(simulation):
    outcome = Outcome.of_monitor(simulation.monitor, simulation.now_s)
    problem = simulation.scenario.problem
    assert_optimum(problem, outcome.as_json(), solve(problem).total_power_w)


@pytest.mark.parametrize("away_s", [0.2, 5.0])
@pytest.mark.parametrize("delay_ms", [0, 50])
def test_no_dual_moves(away_s, delay_ms):
    simulation = settled(delay_ms=delay_ms)
    before, seen = {node.name: node.dual.duals for node in stations(simulation)}, []

    def tap(sender, *_):
        if sender in before and (duals := simulation.hosts[sender].node.dual.duals).size:
            seen.append((sender, np.abs(duals / before[sender] - 1).max()))

    restart(simulation, "bs1", away_s)
    simulation.taps.append(tap)
    simulation.run_until(simulation.now_s + 2 * KEEP_S)
    assert {sender for sender, _ in seen} == before.keys()
    assert max(change for _, change in seen) < 1e-6
    assert_is_at_optimum(simulation)


@pytest.mark.parametrize("source", [SQUARE, "hex7"])
def test_no_power_moves_after_a_short_outage(source):
    simulation = settled(source)
    before_w = {node.name: node.power.on_air.power_w for node in stations(simulation)}
    air = watch_air(simulation)
    restart(simulation, "bs1", 0.2)
    simulation.run_until(simulation.now_s + 2 * KEEP_S)
    assert {name for _, name, _ in air} == before_w.keys()
    for _, name, on_air in air:
        np.testing.assert_allclose(on_air.power_w, before_w[name], rtol=1e-6)


def first_service_s(simulation, name):
    air, started_s = watch_air(simulation), simulation.now_s
    simulation.run_until(started_s + 2 * WAIT_S)
    return min(at_s for at_s, sender, on_air in air if sender == name and on_air.users) - started_s


def test_it_waits_only_until_its_neighbours_have_answered():
    simulation = settled()
    restart(simulation, "bs1", 0.2)
    assert first_service_s(simulation, "bs1") == pytest.approx(0.03, abs=0.005)  # three trips


def test_it_does_not_wait_for_ever_for_a_dead_neighbour():
    simulation = settled()
    simulation.crash("bs2")
    restart(simulation, "bs1", 0.2)
    assert first_service_s(simulation, "bs1") == pytest.approx(WAIT_S, abs=0.005)


def test_without_coordination_it_waits_for_no_neighbour():
    simulation = simulation_of(SQUARE, algorithm="single-cell", delay_ms=100)
    simulation.run(3)
    restart(simulation, "bs1", 0.2)
    assert first_service_s(simulation, "bs1") < 0.01


def test_a_first_start_does_not_wait():
    simulation = simulation_of(SQUARE, delay_ms=100)
    for name in simulation.hosts:
        if name != "monitor":
            simulation.start(name)
    assert first_service_s(simulation, "bs1") < 0.01


def test_kept_duals_lapse_if_the_bs_comes_back_with_no_users():
    leaving = np.flatnonzero(SQUARE.serving_bs == 1).tolist()
    events = [Event(at_s=2.1, user=user, action="leave") for user in leaving]
    simulation = simulation_of(SQUARE, events=events, delay_ms=10)
    simulation.run(2.0)
    restart(simulation, "bs1", 0.2)
    statuses = set()
    simulation.after_assessment.append(lambda m: statuses.add(m.assessment.result.status))
    simulation.run_until(simulation.now_s + 0.1)
    run_to_status(simulation, "optimal", within_s=KEEP_S + 0.5)
    total_w = simulation.monitor.assessment.result.total_power_w
    assert total_w == pytest.approx(solve(WITHOUT_CELL_1).total_power_w, rel=1e-4)
    assert "feasible" not in statuses  # which would end a wait for the verdict too soon


def test_a_bs_that_keeps_crashing_cannot_keep_its_old_duals_alive():
    simulation = settled()
    simulation.crash("users1")
    for _ in range(12):
        restart(simulation, "bs1", 0.0)
        simulation.run_until(simulation.now_s + KEEP_S / 4)
    np.testing.assert_allclose(all_duals(simulation), solve(WITHOUT_CELL_1).duals, rtol=1e-4)


def test_a_target_that_changed_during_the_outage_is_met():
    simulation = simulation_of(
        SQUARE, events=[Event(at_s=2.1, user=2, action="target", sinr_target_db=-12)], delay_ms=10
    )
    simulation.run(2.0)
    name = f"bs{SQUARE.serving_bs[2]}"
    restart(simulation, name, 0.2)
    simulation.run_until(simulation.now_s + 1.0)
    assessment = simulation.monitor.assessment
    assert (assessment.result.status, assessment.truth.sinr_target_db[2]) == ("optimal", -12)
    assert assessment.result.total_power_w == pytest.approx(
        solve(assessment.truth).total_power_w, rel=1e-4
    )
