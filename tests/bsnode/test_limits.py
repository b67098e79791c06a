"""Caps on antennas and groups, and protected receivers, in a running network."""

import tomllib

import numpy as np
import pytest

from benchmarks.networks import hexagonal_drop
from cellbeam import Problem, load, solve
from cellbeam.files.problems import write_npz
from cellbeam.problem import derived
from cellbeam.scenarios.antenna_errors import with_antenna_errors
from tests.helpers.commands import cellbeam, cellbeam_json, strict_json
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.limited_pair import limited, sent
from tests.helpers.release import SECOND, with_released_stations
from tests.helpers.simulations import simulation_of, stations, watch_air

pytestmark = pytest.mark.slow


ALL = ("antenna", "group", "protected")


def assert_own_limits_held(air, problem):
    assert air
    for _, name, on_air in air:
        antenna_w, bs = on_air.power_w @ np.abs(on_air.beams) ** 2, int(name[2:])
        if problem.max_antenna_power_w is not None:
            assert (antenna_w <= problem.max_antenna_power_w[bs]).all()
        if problem.antenna_group is not None:
            in_group_w = antenna_w[problem.antenna_group[bs] == 0].sum()
            assert in_group_w <= problem.max_group_power_w[bs, 0]


def assert_receiver_protected(result, problem):
    covariances = sent(problem, result.beams, result.power_w)
    heard_w = np.einsum("mij,mji", problem.R_protected[:, 0], covariances).real
    assert heard_w <= problem.max_protected_w[0]


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("kinds", [ALL[:1], ALL[1:2], ALL[2:], ALL])
def test_the_network_finds_the_central_optimum_and_its_prices(kinds, blind):
    problem = limited(kinds)
    simulation, best = simulation_of(problem, delay_ms=20, loss=0.1, blind=blind), solve(problem)
    air, result = watch_air(simulation), simulation.run(5).result
    assert best.total_power_w > solve(load("pair").with_targets(0)).total_power_w * 1.001
    assert result.status == "optimal"
    assert result.total_power_w == pytest.approx(best.total_power_w, rel=2e-4)
    assert [use.label for use in result.limits] == [use.label for use in best.limits]
    costs_w = [[use.price * use.bound_w for use in each.limits] for each in (result, best)]
    assert costs_w[0] == pytest.approx(costs_w[1], abs=0.02 * best.total_power_w)
    assert_own_limits_held(air, problem)
    if "protected" in kinds:
        assert_receiver_protected(result, problem)


@pytest.mark.parametrize("blind", [False, True])
def test_max_min(blind):
    problem = limited(ALL)
    problem = derived(problem, max_antenna_power_w=problem.max_antenna_power_w[[0, 0]])
    simulation = simulation_of(problem, delay_ms=20, objective="max-min", blind=blind)
    result, best = simulation.run(5).result, solve(problem, objective="max-min")
    assert result.status == "optimal"
    assert result.target_margin_db == pytest.approx(best.target_margin_db, abs=0.01)
    assert_receiver_protected(result, problem)


def test_limits_that_cannot_be_met_are_proven_so_or_cost_a_user():
    problem = limited(ALL, 0.02)
    assert simulation_of(problem, delay_ms=20).run(5).result.status == "infeasible"
    simulation = simulation_of(problem, delay_ms=20, admit=True)
    air, result = watch_air(simulation), simulation.run(10).result
    assert result.status == "optimal" and 0 < result.admitted.sum() < problem.user_count
    assert_own_limits_held(air, problem)
    assert_receiver_protected(result, problem)


def test_with_estimates_and_noise():
    problem = limited(ALL)
    simulation = simulation_of(problem, delay_ms=20, pilots=256, measurement_noise_db=1)
    air, result = watch_air(simulation), simulation.run(5).result
    assert result.status == "feasible"
    assert_own_limits_held(air, problem)
    assert_receiver_protected(result, problem)


@pytest.mark.parametrize("settings", [{"lookahead": False}, {"algorithm": "paper"}])
def test_own_limits_need_no_shared_model(settings):
    problem = limited(["group"])
    simulation = simulation_of(problem, **settings)
    air, result = watch_air(simulation), simulation.run(20).result
    assert result.status == "optimal"
    assert_own_limits_held(air, problem)


@pytest.mark.parametrize("blind", [False, True])
def test_an_older_base_station_cannot_protect_a_receiver_and_the_network_says_so(blind):
    simulation = simulation_of(limited(["protected"], 100), delay_ms=20, blind=blind)
    with_released_stations(simulation, ["bs1"], SECOND)
    outcome = simulation.run(1)
    assert outcome.result.status == "not_converged"
    assert "bs1 does not keep the limit of protected receiver 0" in outcome.reason


def test_own_limits_hold_beside_an_older_base_station():
    problem = limited(["group"])
    simulation = simulation_of(problem, delay_ms=20)
    with_released_stations(simulation, ["bs0"], SECOND)
    result = simulation.run(30).result
    assert result.status == "optimal"
    assert result.total_power_w == pytest.approx(solve(problem).total_power_w, rel=2e-4)


def test_real_processes_and_what_cannot_work(tmp_path):
    write_npz(problem := limited(ALL), path := tmp_path / "limited.npz")
    report = cellbeam_json("run", path, "--blind")
    assert report["status"] == "optimal"
    assert report["total_power_w"] == pytest.approx(solve(problem).total_power_w, rel=2e-4)
    done = cellbeam("simulate", path, "--algorithm", "paper")
    assert done.returncode == 2 and "a protected receiver needs" in done.stderr


def test_deployed_files_keep_caps_beside_infinite_ones(tmp_path):
    problem = limited(["antenna", "group"])
    antenna_w = np.full((2, 4), np.inf)
    dearest = solve(problem).limits
    number = next(use.number for use in dearest if (use.kind, use.bs) == ("antenna", 0))
    antenna_w[0, number] = problem.max_antenna_power_w[0, number]
    problem = derived(
        problem,
        max_antenna_power_w=antenna_w,
        antenna_group=np.array([[-1] * 4, [0, 0, 1, -1]]),
        max_group_power_w=np.column_stack([problem.max_group_power_w, [np.inf] * 2]),
    )
    write_npz(problem, path := tmp_path / "limited.npz")
    flags = "--out", tmp_path, "--blind", "--base-port", free_base_port(3)
    assert cellbeam("deploy", path, *flags).returncode == 0
    with Deployed(tmp_path) as network:
        tables = [tomllib.loads(network.path(bs).read_text())["limits"] for bs in ("bs0", "bs1")]
        assert tables[0]["max_antenna_power_w"] == antenna_w[0].tolist()
        assert tables[1]["max_group_power_w"] == problem.max_group_power_w[1].tolist()
        for name in {*network.names} - {"monitor"}:
            network.start(name)
        flags = "--until-optimal", "--timeout", 60, "--no-dashboard", "--json"
        report = strict_json(network.run("monitor", *flags).stdout)
    assert report["status"] == "optimal"
    assert report["total_power_w"] == pytest.approx(solve(problem).total_power_w, rel=2e-4)
    priced = {(use["kind"], use["bs"]) for use in report["limits"] if use["price"] > 0}
    assert priced == {("antenna", 0), ("group", 1)}


def test_a_receivers_limit_goes_when_its_host_is_forgotten():
    simulation = simulation_of(limited(["protected"]), delay_ms=20, forget_s=2, blind=True)
    assert [use.kind for use in simulation.run(5).result.limits] == ["protected receiver"]
    simulation.crash("users0")
    simulation.run_until(simulation.now_s + 1)
    assert simulation.monitor.assessment.result.limits
    simulation.run_until(simulation.now_s + 4)
    result = simulation.monitor.assessment.result
    assert result.status == "not_converged" and not result.limits


def overloaded_beside_an_uncapped_bs(seed):
    """Two antennas of a line array carry equal power, so their prices tie at the ceiling."""
    free = hexagonal_drop(seed, 3, 2, 2, -8).problem
    best = solve(free)
    antenna_w = sent(free, best.beams, best.power_w)[:, 0, 0].real
    caps_w = antenna_w * [0.5, np.inf, 0.5]
    return Problem(free.R, free.serving_bs, -8, free.noise_w, max_antenna_power_w=caps_w)


@pytest.mark.parametrize("seed", range(2))
def test_an_overload_of_antennas_comes_to_rest_beside_an_uncapped_bs(seed):
    problem = overloaded_beside_an_uncapped_bs(seed)
    simulation = simulation_of(problem, delay_ms=20, jitter_ms=10, loss=0.2, power_period_s=0.01)
    simulation.run(0.0)

    def rests():
        said = simulation.monitor.telemetry
        return all(
            said[bs.name].settled and said[bs.name].overloaded for bs in stations(simulation)
        )

    simulation.run_until(0.1)
    assert simulation.run_until(12, rests)
    for bs in stations(simulation):
        assert bs.dual.prices[0] == 1  # that of the cap which its antennas' caps imply
        assert bs.rounds.aim.share == pytest.approx(
            10 ** (solve(problem).target_margin_db / 10), rel=0.01
        )


@pytest.mark.parametrize("blind", [False, True])
def test_a_receiver_is_protected_through_antenna_errors_that_no_matrix_shows(blind):
    problem = limited(("protected",))
    errors = {"gain_error_db": 1, "phase_error_deg": 15, "antenna_seed": 4}
    simulation = simulation_of(problem, delay_ms=20, blind=blind, **errors)
    result, truth = simulation.run(10).result, with_antenna_errors(problem, simulation.settings)
    assert result.status == "feasible"
    assert_receiver_protected(result, truth)
    with pytest.raises(AssertionError):  # the design for the reported matrices would not do
        assert_receiver_protected(solve(problem), truth)


@pytest.mark.parametrize("seed", range(3))
def test_max_min_under_antenna_caps_alone_is_proven_despite_loss(seed):
    free = hexagonal_drop(seed, 4, 2, 4, -8).problem
    caps_w = np.random.default_rng(seed).uniform(1e-5, 1e-4, 4)
    problem = Problem(free.R, free.serving_bs, -8, free.noise_w, max_antenna_power_w=caps_w)
    settings = {"delay_ms": 20, "loss": 0.2, "power_period_s": 0.01, "objective": "max-min"}
    result, best = (
        simulation_of(problem, **settings).run(2).result,
        solve(problem, objective="max-min"),
    )
    assert result.status == "optimal"
    assert result.target_margin_db == pytest.approx(best.target_margin_db, abs=0.01)


def test_a_receiver_near_its_bound_is_protected_on_poor_estimates():
    problem = limited(("protected",), share=1.99)
    for seed in range(4):
        result = simulation_of(problem, seed, delay_ms=20, pilots=16, blind=True).run(5).result
        assert result.status == "feasible"
        assert_receiver_protected(result, problem)
