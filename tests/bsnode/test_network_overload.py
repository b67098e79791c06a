"""Infeasible targets, caps and admission, in the network."""

import numpy as np
import pytest

from cellbeam import load, solve
from cellbeam.scenarios.timeline import Event
from testbed.judging.outcome import Outcome
from tests.helpers.commands import assert_optimum, cellbeam, cellbeam_json, column
from tests.helpers.networks import bs_power_w, raised, surpluses, with_caps
from tests.helpers.reference import case
from tests.helpers.simulations import (
    assert_reaches_optimum,
    assert_within_caps,
    run_to_status,
    simulation_of,
    watch_air,
)

pytestmark = pytest.mark.slow

QUICK = {"delay_ms": 10, "power_period_s": 0.005}


def pair_past_its_limit(by_db):
    problem = load("pair")
    return raised(problem, solve(problem, margin=True).target_margin_db + by_db)


def set_targets(at_s, problem):
    return [
        Event(at_s=at_s, user=user, action="target", sinr_target_db=target_db)
        for user, target_db in enumerate(problem.sinr_target_db.tolist())
    ]


@pytest.mark.parametrize("command", ["solve", "simulate", "run"])
@pytest.mark.parametrize("name", ["just-infeasible", "overloaded"])
def test_infeasible_reference_case_is_proven(name, command):
    path, expected = case(name)
    report = cellbeam_json(command, path, exit_code=3)
    proof = column(report, "dual")
    assert report["status"] == "infeasible"
    assert proof.min() >= 0 and proof.max() > 0
    assert surpluses(load(path), proof)[0].max() <= 0
    assert report["target_margin_db"] == pytest.approx(expected["target_margin_db"], abs=0.01)
    assert (proof[report["conflict_users"]] > 0).all()


def test_the_verdict_names_the_users_and_the_margin(tmp_path):
    (tmp_path / "clash.toml").write_text(
        "sinr_target_db = 3\nbs = [{x_m = 0, y_m = 0}]\n"
        'user = [{name = "Ash", x_m = 90, y_m = 0}, {name = "Elm", x_m = 200, y_m = 0}]\n'
        "[channel]\nantennas = 1\n"
    )
    done = cellbeam("simulate", tmp_path / "clash.toml")
    assert done.returncode == 3
    # Two users of one antenna can come near 0 dB, but never reach it.
    assert all(text in done.stdout for text in ("Ash", "Elm", "fall by 3.001 dB"))


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_an_overloaded_network_stays_bounded_and_recovers(algorithm):
    overloaded, relieved = pair_past_its_limit(3), pair_past_its_limit(-6)
    simulation = simulation_of(
        overloaded, events=set_targets(2, relieved), algorithm=algorithm, **QUICK
    )
    air = watch_air(simulation)
    simulation.run(1.9)
    assert simulation.monitor.assessment.result.status == "infeasible"
    lone_w = overloaded.sinr_target * overloaded.noise_w / own_gains(overloaded)
    assert max(on_air.power_w.max(initial=0) for _, _, on_air in air) <= 1.001e9 * lone_w.max()
    run_to_status(simulation, "optimal", within_s=0.6 if algorithm == "fast" else 5)
    report = Outcome.of_monitor(simulation.monitor, simulation.now_s).as_json()
    assert_optimum(relieved, report, solve(relieved).total_power_w)


def own_gains(problem):
    return np.linalg.eigvalsh(problem.R[problem.serving_bs, range(problem.user_count)])[:, -1]


@pytest.mark.parametrize("command", ["solve", "run"])
def test_capped_reference_case(command):
    path, expected = case("capped")
    assert_optimum(load(path), cellbeam_json(command, path), expected["total_power_w"])


def test_capped_reference_case_never_exceeds_a_cap():
    path, expected = case("capped")
    simulation = simulation_of(path)
    air = watch_air(simulation)
    assert_optimum(load(path), simulation.run(30).as_json(), expected["total_power_w"])
    assert_within_caps(air, load(path))


def capped_square(share):
    problem = load("square").with_targets(-6)
    power_w = bs_power_w(problem, solve(problem).power_w)
    return with_caps(problem, np.where(power_w == power_w.max(), share * power_w, np.inf))


def test_a_binding_cap_is_priced_and_never_exceeded():
    problem = capped_square(0.995)
    simulation = simulation_of(problem, loss=0.1, **QUICK)
    air = watch_air(simulation)
    assert_reaches_optimum(simulation)
    assert_within_caps(air, problem)
    assert max(host.node.dual.prices[0] for n, host in simulation.hosts.items() if "bs" in n) > 1.01


def test_a_cap_that_cannot_be_met_is_infeasible_or_sheds_users():
    problem = load("pair")
    problem = with_caps(problem, bs_power_w(problem, solve(problem).power_w) * [0.7, np.inf])
    assert simulation_of(problem, **QUICK).run(30).result.status == "infeasible"
    simulation = simulation_of(problem, admit=True, **QUICK)
    air = watch_air(simulation)
    assert_admits_an_optimum(problem, simulation.run(60), at_least=problem.user_count - 1)
    assert_within_caps(air, problem)


def assert_admits_an_optimum(problem, outcome, at_least):
    users = np.flatnonzero(outcome.result.admitted)
    assert at_least <= len(users) < problem.user_count
    assert_optimum(problem, outcome.as_json(), solve(problem.with_users(users)).total_power_w)
    assert not outcome.result.power_w[outcome.left_out].any()


def test_admission_serves_everyone_when_it_can():
    outcome = assert_reaches_optimum(simulation_of(pair_past_its_limit(-0.5), admit=True, **QUICK))
    assert outcome.result.admitted.all()


@pytest.mark.parametrize("has_model", [True, False])
def test_failed_trials_disturb_nobody_and_relief_brings_users_back(has_model):
    problem, relieved = pair_past_its_limit(1), pair_past_its_limit(-3)
    simulation = simulation_of(
        problem, events=set_targets(25, relieved), admit=True, lookahead=has_model, **QUICK
    )
    simulation.run(4)
    outcome = Outcome.of_monitor(simulation.monitor, simulation.now_s)
    assert_admits_an_optimum(problem, outcome, at_least=problem.user_count - 1)
    statuses, trials = set(), []
    simulation.after_assessment.append(lambda m: statuses.add(m.assessment.result.status))
    simulation.taps.append(lambda _, __, data: trials.append(b"trying" in data))
    air = watch_air(simulation)
    simulation.run_until(24.9)
    assert any(trials) != has_model  # a proof of overload stands until something changes
    assert statuses <= {"optimal"}
    assert len({(name, on_air.users) for _, name, on_air in air}) == problem.bs_count
    simulation.run_until(26.0)
    report = Outcome.of_monitor(simulation.monitor, simulation.now_s).as_json()
    assert_optimum(relieved, report, solve(relieved).total_power_w)


def test_admission_runs_as_real_processes(tmp_path):
    problem = pair_past_its_limit(2)
    keys = ("R", "serving_bs", "sinr_target_db", "noise_w")
    np.savez(tmp_path / "full.npz", **{key: getattr(problem, key) for key in keys})
    report = cellbeam_json("run", tmp_path / "full.npz", "--admit")
    users = np.flatnonzero(column(report, "admitted"))
    assert len(users) == problem.user_count - 1
    assert_optimum(problem, report, solve(problem.with_users(users)).total_power_w)
