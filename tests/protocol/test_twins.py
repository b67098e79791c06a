"""Two lives of one name: both are named, and whichever is left recovers by itself."""

import subprocess

import pytest

from cellbeam import load, solve
from tests.helpers.commands import assert_optimum, cellbeam, strict_json, wait_until
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.simulations import assert_reaches_optimum, run_to_status, simulation_of


@pytest.mark.parametrize("the_older", [False, True])
@pytest.mark.parametrize("name", ["users0", "bs0", "monitor"])
def test_twins_are_named_and_the_survivor_recovers(name, the_older):
    simulation = simulation_of("pair", delay_ms=5)
    optimum_w = assert_reaches_optimum(simulation).result.total_power_w
    simulation.start_twin(name)
    simulation.run_until(5.0)
    assert simulation.monitor.assessment.reason == f"{name} is running twice"
    lives = simulation.hosts[name].node, simulation.twins[name].node
    assert [life.twins for life in lives] == [(name,), (name,)]

    frames = []
    simulation.taps.append(lambda *frame: frames.append(frame))
    simulation.run_until(6.0)
    assert len(frames) < 100  # they do not fight

    simulation.stop_twin(name, the_older=the_older)
    run_to_status(simulation, "optimal", within_s=2 * simulation.settings.silence_s + 1)
    result = simulation.monitor.assessment.result
    assert result.total_power_w == pytest.approx(optimum_w, rel=2e-4)
    assert not any(host.node.twins for host in simulation.hosts.values())


@pytest.mark.parametrize("stop_s", [5.0, 5.1, 5.2, 5.3])
def test_the_waiting_life_is_followed_as_soon_as_the_other_counts_as_silent(stop_s):
    simulation = simulation_of("pair")
    assert_reaches_optimum(simulation)
    first = simulation.hosts["bs0"].node.links["users0"].inbox
    simulation.start_twin("users0")
    simulation.run_until(stop_s)
    link = simulation.hosts["bs0"].node.links["users0"]
    twin = link.inbox
    assert twin is not first
    simulation.stop_twin("users0")
    simulation.run_until(stop_s + 0.01)
    simulation.run_until(link.heard_s + simulation.settings.silence_s + 0.005)
    assert link.inbox is not twin


def test_a_restart_is_no_twin():
    simulation = simulation_of("pair", delay_ms=50, jitter_ms=50)
    assert_reaches_optimum(simulation)
    for name in ("bs0", "bs0", "users0", "bs0"):
        simulation.crash(name)
        simulation.start(name)
        for _ in range(10):
            simulation.run_until(simulation.now_s + 0.02)
            assert not any(host.node.twins for host in simulation.hosts.values())


@pytest.mark.parametrize("stop", ["terminate", "kill"])
def test_a_user_node_started_twice_on_one_folder(tmp_path, stop):
    cellbeam("deploy", "pair", "--out", tmp_path, "--base-port", free_base_port(3), check=True)
    with Deployed(tmp_path) as network:
        for name in ("bs0", "bs1", "users0", "users1"):
            network.start(name)
        network.wait_for_log("bs0", "users", "[0, 1]")
        copy = subprocess.Popen(network.processes["users0"].args, stderr=subprocess.DEVNULL)
        network.processes["copy"] = copy
        for name in ("bs0", "users0"):
            network.wait_for_log(name, "twin", "users0 is running twice")
        wait_until(lambda: "users0 is running twice" in network.run("bs0", "--health").stdout)
        network.start("monitor", "--no-dashboard")
        network.wait_for_log("monitor", "not_converged", "users0 is running twice")
        network.processes["monitor"].terminate()
        network.processes["monitor"].wait()

        getattr(copy, stop)()
        copy.wait()
        done = network.run("monitor", "--no-dashboard", "--until-optimal", "--timeout=60", "--json")
        assert_optimum(load("pair"), strict_json(done.stdout), solve(load("pair")).total_power_w)
        wait_until(lambda: network.run("users0", "--health").returncode == 0)
