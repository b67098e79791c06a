"""Corners in which a network's verdict could mislead."""

import numpy as np
import pytest

from cellbeam import Problem, certify
from cellbeam.loading import load_scenario
from cellbeam.scenarios.timeline import Event
from testbed.runners.simulator import Simulation
from tests.helpers.commands import cellbeam_json
from tests.helpers.simulations import simulation_of

LATE = [Event(at_s=3, user=0, action="target", sinr_target_db=0)]


def lone_user(cap_w):
    """It needs exactly one watt."""
    return Problem([[[[1.0]]]], [0], 0, 1.0, cap_w)


@pytest.mark.parametrize("command", ["simulate", "run"])
def test_a_time_out_before_the_last_event_is_not_optimal(tmp_path, command):
    (tmp_path / "late.toml").write_text(
        "bs = [{x_m = 0, y_m = 0}]\nuser = [{x_m = 100, y_m = 0}]\n"
        'event = [{at_s = 1000, user = 0, action = "leave"}]\n'
    )
    report = cellbeam_json(command, tmp_path / "late.toml", "--timeout", 1, exit_code=4)
    assert report["status"] == "not_converged"


def test_admitting_nobody_is_infeasible():
    result = simulation_of(lone_user(0.1), admit=True).run(30).result
    assert result.status == "infeasible"
    assert result.target_margin_db == pytest.approx(-10, abs=0.01)


@pytest.mark.parametrize("settings", [{}, {"pilots": 16, "pilot_snr_db": 100}])
def test_a_cap_that_is_short_by_less_than_the_tolerance_is_infeasible(settings):
    outcome = simulation_of(lone_user(0.99995), events=LATE, **settings).run(30)
    assert outcome.result.status == "infeasible"


def test_no_proof_is_sought_while_a_handover_is_due(tmp_path):
    (tmp_path / "far.toml").write_text(
        "sinr_target_db = 3\nuser = [{x_m = 100, y_m = 0}, {x_m = 200, y_m = 0}]\n"
        'event = [{at_s = 0, user = 1, action = "move", path_m = [[1900, 0]], speed_mps = 1e6}]\n'
        'layout = {shape = "pair"}\nchannel = {antennas = 1}\n'
    )
    outcome = Simulation(load_scenario(tmp_path / "far.toml"), air_s=0.22).run(30)
    assert outcome.result.status == "optimal"
    assert outcome.result.serving_bs.tolist() == [0, 1]


def test_beams_that_need_more_than_a_cap_are_not_optimal():
    capped = Problem([[[[1.0, 0.0], [0.0, 0.99999]]]], [0], 0, 1.0, 1.0)
    assert certify(capped, [[1.0, 0.0]], [1.0], [1.0]).status == "optimal"
    assert certify(capped, [[0.0, 1.0]], [1.0], [1.0]).status == "feasible"


def test_the_rest_of_a_network_can_be_proven_infeasible():
    problem = Problem(np.ones((3, 3, 1, 1)), [0, 1, 2], 3, 1.0)
    simulation = simulation_of(problem, forget_s=2, keepalive_s=0.5, power_period_s=0.02)
    simulation.at(0.0, simulation.crash, "bs2")
    outcome = simulation.run(5)
    assert (outcome.result.status, outcome.remaining_status) == ("not_converged", "infeasible")


@pytest.mark.parametrize("target_db", [-10, 0.01, 10])
@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_the_result_says_whose_duals_it_holds(algorithm, target_db):
    problem = Problem([[[[1.0]], [[2.0]]], [[[0.5]], [[1.0]]]], [0, 1], target_db, 1.0)
    simulation = simulation_of(problem, algorithm=algorithm, power_period_s=0.02)
    report = simulation.run(30).as_json()
    assert report["status"] == ("optimal" if target_db < 0 else "infeasible")
    said = [simulation.monitor.telemetry[name].duals[0] for name in ("bs0", "bs1")]
    are_the_nodes = [user["dual"] for user in report["users"]] == said
    assert report["duals_by"] == ("nodes" if are_the_nodes else "monitor")
