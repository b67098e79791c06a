"""Sectors, shadowing, and base stations of their own sizes."""

import numpy as np
import pytest

from cellbeam import load, solve
from cellbeam.scenarios.scenario import build_scenario
from cellbeam.scenarios.schema import ScenarioFile
from cellbeam.scenarios.shadowing import shadowing_field
from tests.helpers.simulations import assert_reaches_optimum, simulation_of


def built(**file):
    return build_scenario(ScenarioFile.model_validate(file))


def gains_db(problem):
    return 10 * np.log10(problem.R[:, :, 0, 0].real)


def test_a_sector_has_the_3gpp_pattern_and_faces_its_azimuth():
    angles = np.radians(40 + np.array([0, 32.5, -65, 180]))
    users = [{"x_m": 10 * np.cos(a), "y_m": 10 * np.sin(a)} for a in angles]
    problem = built(bs=[{"x_m": 0, "y_m": 0, "azimuth_deg": 40}], user=users).problem
    np.testing.assert_allclose(gains_db(problem)[0] + 30, [0, -3, -12, -30], atol=1e-9)
    np.testing.assert_allclose(problem.R[0, 0].imag, 0, atol=1e-15)  # at broadside


def test_shadowing_has_its_variance_and_its_correlation():
    points = np.array([[0, 0], [0.6, 0.8], [30, 0]])
    draws = np.array([shadowing_field(seed, (0.0, 0.0), points) for seed in range(4000)])
    np.testing.assert_allclose(draws.T @ draws[:, 0] / 4000, [1, np.exp(-1), 0], atol=0.05)


def test_shadowing_follows_the_seed_and_users_are_with_their_strongest_sector():
    def problem(seed):
        layout, channel = {"shape": "hexagonal", "sites": 7, "sectors": 3}, {"shadowing_db": 8}
        return built(seed=seed, layout=layout, drop={"users_per_cell": 2}, channel=channel).problem

    first = problem(1)
    np.testing.assert_array_equal(first.R, problem(1).R)
    assert not np.allclose(gains_db(first), gains_db(problem(2)))
    np.testing.assert_array_equal(gains_db(first).argmax(axis=0), np.arange(42) // 2)


def test_a_user_is_handed_over_between_stations_of_different_sizes():
    scenario = built(
        bs=[{"x_m": 0, "y_m": 0, "antennas": 8}, {"x_m": 400, "y_m": 0, "antennas": 2}],
        user=[{"x_m": 50, "y_m": 20}, {"x_m": 420, "y_m": 60}],
        event=[{"at_s": 0.2, "action": "move", "user": 0, "path_m": [[380, 20]], "speed_mps": 330}],
        channel={"link_floor_db": 25, "shadowing_db": 2},
    )
    result = simulation_of(scenario).run(10).result
    assert (result.status, result.serving_bs.tolist()) == ("optimal", [1, 1])


def test_sectors_with_a_floor_reach_the_optimum_in_a_network():
    layout = {"shape": "pair", "sectors": 3, "antennas": [8, 4, 4, 4, 8, 2]}
    channel = {"link_floor_db": 20, "shadowing_db": 6}
    scenario = built(layout=layout, drop={"users_per_cell": 2}, channel=channel)
    assert_reaches_optimum(simulation_of(scenario, delay_ms=20, loss=0.1))


def test_macro57_can_be_served_within_its_caps():
    problem = load("macro57")
    assert (problem.bs_count, problem.user_count, problem.antenna_count) == (57, 570, 32)
    assert problem.max_power_w == pytest.approx(39.8, abs=0.1)
    assert solve(problem).status == "optimal"
