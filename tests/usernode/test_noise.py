"""Noisy measurements: averaged, followed, and then left alone."""

import math

import numpy as np
import pytest

from benchmarks.noise import busiest_frames_per_s, follow_step_s, true_errors_db
from cellbeam import load, solve
from tests.helpers.commands import cellbeam, cellbeam_json
from tests.helpers.networks import bs_power_w, raised, with_caps, with_links
from tests.helpers.reference import field_case
from tests.helpers.simulations import assert_within_caps, simulation_of, watch_air
from usernode.averaging import Averager

pytestmark = pytest.mark.slow


def corrections(averager, errors):
    """The total correction after each sample."""
    totals = [0.0]
    for count, error in enumerate(errors):
        totals.append(totals[-1] + averager.add(error - totals[-1], count / 500, is_repeat=True))
    return np.array(totals[1:])


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_calls_for_no_correction(seed):
    averager = Averager(1e-6)
    assert not corrections(averager, np.random.default_rng(seed).normal(0, 0.2, 20_000)).any()
    # It holds the last 16,383 of them. Its estimate of their variance errs on the safe side.
    assert 0.95 < math.sqrt(averager.variance) / (0.2 / math.sqrt(16_383)) < 1.5


@pytest.mark.parametrize(("step", "within"), [(10, 5), (3, 40), (-1, 300), (0.3, 3000)])
def test_a_larger_step_is_followed_sooner(step, within):
    errors = np.random.default_rng(0).normal(0, 1, 8000) + step * (np.arange(8000) >= 2000)
    totals = corrections(Averager(1e-6), errors)
    assert np.abs(totals[2000 + within :] - step).max() < abs(step) / 3
    assert totals[-1] == pytest.approx(step, abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_small_step_is_followed_after_the_other_readings_alarm(seed):
    errors = np.random.default_rng(seed).normal(0, 0.1, 3000) + 0.05 * (np.arange(3000) >= 300)
    averager, total = Averager(1e-6), 0.0
    for count, error in enumerate(errors):
        total += averager.add(error - total, count / 500, is_repeat=True)
        total += averager.restart(count == 300)
    assert total == pytest.approx(0.05, abs=0.01)


def test_exact_measurements_are_taken_as_they_are():
    averager = Averager(1e-6)
    totals = corrections(averager, [0.5] * 10 + [-0.25] * 10)
    assert totals[[9, -1]] == pytest.approx([0.5, -0.25], abs=1e-6)
    assert averager.has_enough and averager.variance < 1e-12


def noisy(source, **settings):
    return simulation_of(source, delay_ms=20, measurement_noise_db=1, **settings)


@pytest.mark.parametrize(
    ("name", "settings"), [("hex7", {"pilots": 32}), ("hex7", {"blind": True}), ("etoile", {})]
)
def test_a_noisy_network_settles_near_its_optimum_and_falls_quiet(name, settings):
    source = name if name == "hex7" else field_case(name)[0]
    simulation, problem = noisy(source, **settings), load(source)
    outcome = simulation.run(10)
    errors_db, total_w = true_errors_db(simulation, problem)
    assert outcome.result.status == "feasible"
    assert np.sqrt(np.mean(errors_db**2)) < 0.3
    assert np.abs(errors_db).max() - 1e-9 <= outcome.sinr_accuracy_db < 0.7
    assert abs(10 * np.log10(total_w / solve(problem).total_power_w)) < 0.5
    simulation.run_until(3.0)
    assert busiest_frames_per_s(simulation, 1.0) < 50


@pytest.mark.parametrize("step_db", [3, -3])
def test_a_step_that_only_the_measurements_show_is_followed(step_db):
    simulation = noisy("pair")
    simulation.run(5)
    assert 0 < follow_step_s(simulation, load("pair"), step_db) < 1


def test_interference_from_outside_does_not_drive_the_powers_up_for_ever():
    problem = load("pair")
    problem = raised(problem, solve(problem, margin=True).target_margin_db - 3)
    simulation = noisy(problem, blind=True)
    simulation.run(5)
    for name in ("users0", "users1"):
        exact = simulation.hosts[name].node.fed.exact
        measure = exact.measure
        exact.measure = lambda serving, measure=measure: [
            each._replace(interference_w=each.interference_w + 9e-12) for each in measure(serving)
        ]
        simulation.hosts[name].node.fed._changed = True
    air = watch_air(simulation)
    simulation.run_until(simulation.now_s + 5)
    optimum_w = 10 * solve(problem).total_power_w  # for ten times the noise
    assert true_errors_db(simulation, problem)[1] == pytest.approx(optimum_w, rel=0.12)
    assert max(on_air.power_w.sum() for _, _, on_air in air) < 1.5 * optimum_w


def test_noise_with_a_binding_cap_and_loss():
    problem = load("pair").with_targets(0)
    priced = solve(with_links(problem, problem.R / np.array([5, 1])[:, None, None, None]))
    problem = with_caps(problem, [bs_power_w(problem, priced.power_w)[0] / 5, np.inf])
    simulation = noisy(problem, loss=0.2, blind=True)
    air = watch_air(simulation)
    assert simulation.run(10).result.status == "feasible"
    assert_within_caps(air, problem)


def test_noise_does_not_hide_an_overload():
    problem = with_caps(load("pair").with_targets(20), 1e-3)
    for blind in (False, True):
        assert noisy(problem, blind=blind).run(5).result.status == "infeasible"


def test_the_flag_with_real_processes():
    report = cellbeam_json("run", "pair", "--measurement-noise-db", 1)
    assert report["status"] == "feasible" and report["sinr_accuracy_db"] < 0.5
    done = cellbeam("simulate", "pair", "--measurement-noise-db", -1)
    assert done.returncode == 2 and "--measurement-noise-db" in done.stderr


@pytest.mark.parametrize("excess", [0.002, 0.01])
def test_a_cap_that_is_passed_by_less_than_the_noise_can_tell_lets_the_network_rest(excess):
    problem = load("pair").with_targets(0)
    caps_w = bs_power_w(problem, solve(problem).power_w) * [np.inf, 1 / (1 + excess)]
    faults = {"measurement_noise_db": 1.2, "measurement_coherence_s": 0.05}
    simulation = simulation_of(with_caps(problem, caps_w), dual_period_s=0.02, **faults)
    assert simulation.run(10).result.status == "feasible"
    assert busiest_frames_per_s(simulation, 3) < 30
