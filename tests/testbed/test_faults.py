"""Single faults, one at a time, with the promise that goes with each."""

import math

import numpy as np
import pytest

from cellbeam import load, solve
from testbed.judging.outcome import Outcome
from tests.helpers.commands import assert_meets_targets, assert_optimum
from tests.helpers.simulations import assert_reaches_optimum, run_to_status, simulation_of


def settled_square(**settings):
    simulation = simulation_of(load("square").with_targets(-7), delay_ms=10, **settings)
    assert_reaches_optimum(simulation)
    simulation.run_until(1.0)
    return simulation


def report(simulation):
    simulation.monitor.assess(simulation.now_s)
    return Outcome.of_monitor(simulation.monitor, simulation.now_s).as_json()


@pytest.mark.parametrize("name", ["bs1", "users1", "monitor"])
def test_a_restarted_node_does_not_wait_for_the_next_csi_period(name):
    simulation = settled_square(csi_period_s=1000)
    simulation.crash(name)
    simulation.run_until(4.0)
    simulation.start(name)
    run_to_status(simulation, "optimal", within_s=1)
    problem = simulation.scenario.problem
    assert_optimum(problem, report(simulation), solve(problem).total_power_w)


def test_a_cut_off_bs_keeps_its_duals_and_its_users():
    simulation = settled_square()
    duals, delays_s = simulation.hosts["bs2"].node.dual.duals.copy(), simulation.delays_s
    simulation.delays_s = lambda node, to: (
        () if node.is_backhaul(to) and "bs2" in (node.name, to) else delays_s(node, to)
    )
    simulation.run_until(20.0)
    # It works them out once more, now with no model, so they agree but for rounding.
    np.testing.assert_allclose(simulation.hosts["bs2"].node.dual.duals, duals, rtol=1e-13)
    assert_meets_targets(simulation.scenario.problem, report(simulation))
    simulation.run_until(40.0)  # past forget_s, where it carries on alone
    assert report(simulation)["status"] != "optimal"
    assert_meets_targets(simulation.scenario.problem, report(simulation))


@pytest.mark.parametrize("name", ["bs3", "users3"])
def test_a_node_that_is_gone_is_forgotten_and_the_rest_reach_their_optimum(name):
    simulation = settled_square(forget_s=5)
    simulation.crash(name)
    simulation.run_until(5.0)
    assert "remaining_status" not in report(simulation)
    assert f"{name} is silent" in report(simulation)["reason"]
    simulation.run_until(8.0)
    problem, last = simulation.scenario.problem, report(simulation)
    smaller = problem.with_users(np.flatnonzero(problem.serving_bs != 3))
    assert (last["status"], last["remaining_status"]) == ("not_converged", "optimal")
    assert last["total_power_w"] == pytest.approx(solve(smaller).total_power_w, rel=1e-4)


def test_a_dead_peer_is_forgotten_even_while_there_is_always_news_for_it():
    simulation = settled_square(forget_s=4.0)
    simulation.crash("bs2")
    node = simulation.hosts["bs0"].node
    link = node.links["bs2"]
    for step in range(1, 500):
        link.due_s = math.inf  # as after each flush of something new
        node.tick(simulation.now_s + step * 0.01)
    assert not link.inbox.values
