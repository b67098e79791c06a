"""Readings as real radios give them: faded, rounded, disturbed and stuck."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.fading import run, step_s, watch_total_w
from benchmarks.noise import true_errors_db
from bsnode.node import BaseStation
from cellbeam import load, solve
from cellbeam.loading import load_scenario
from cellbeam.problem import derived
from cellbeam.scenarios.settings import Settings
from tests.helpers.networks import with_caps
from tests.helpers.simulations import simulation_of, watch_air
from usernode.averaging import Averager

pytestmark = pytest.mark.slow


def fades(seed, count, readings_in_a_coherence):
    kept = math.exp(-1 / readings_in_a_coherence)
    fresh = np.random.default_rng(seed).normal(size=count)
    fresh[1:] *= math.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], fresh)


def followed(averager, errors):
    total = 0.0
    for count, error in enumerate(errors.tolist()):
        total += averager.add(error - total, count / 50, is_repeat=True)
    return total


def test_the_stated_error_of_a_faded_mean_is_honest():
    scores = []
    for seed in range(100):
        averager = Averager(1e-6)
        mean = followed(averager, 0.3 + fades(seed, 700, 5)) + averager.error
        scores.append(abs(mean - 0.3) / math.sqrt(averager.variance))
    assert np.mean(np.array(scores) < 2) >= 0.9 and np.median(scores) > 0.4


def test_a_drift_is_followed_if_the_node_is_told_that_fading_is_quicker():
    errors = 0.05 * fades(0, 500, 1) + np.linspace(0, 3, 500)
    assert followed(Averager(1e-6), errors) == 0
    assert followed(Averager(1e-6, coherence_s=0.02), errors) == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize(("noise_db", "coherence_s"), [(1, 0.01), (3, 0.1)])
def test_fading_is_not_taken_for_a_change(noise_db, coherence_s):
    found = run(load_scenario("pair"), 0, noise_db, coherence_s)
    assert found.coherences <= 200 and found.kept >= 0.95 and found.is_covered
    assert found.error_db <= 0.5 and found.peak_db <= 6


@pytest.mark.parametrize("seed", [0, 1])
def test_a_real_step_under_fading_is_followed(seed):
    assert step_s(load_scenario("pair"), seed) <= 2


@pytest.mark.parametrize("told", [{}, {"resolution_db": 1}])
def test_rounded_readings_are_not_taken_as_exact(told):
    simulation = simulation_of("hex7", delay_ms=20, measurement_step_db=1, blind=True, **told)
    outcome = simulation.run(5)
    errors_db = true_errors_db(simulation, load("hex7"))[0]
    assert outcome.result.status == "feasible"
    assert np.abs(errors_db).max() < 0.01 and outcome.sinr_accuracy_db > 0.8


def test_an_outsider_that_comes_and_goes_is_averaged():
    faults = {"interferer_db": 6, "interferer_period_s": 0.4, "measurement_noise_db": 1}
    simulation = simulation_of("pair", delay_ms=20, power_period_s=0.02, **faults)
    simulation.run(1)
    simulation.run_until(30)
    statuses = set()
    simulation.after_assessment.append(lambda m: statuses.add(m.assessment.result.status))
    air = watch_air(simulation)
    simulation.run_until(35)
    assert statuses | {simulation.monitor.assessment.result.status} == {"feasible"}
    assert len({on_air.revision for *_, on_air in air}) < 200
    # Half of the time at 6 dB more noise is 3 dB more, as a mean of decibels.
    problem = load("pair")
    averaged = derived(problem, noise_w=problem.noise_w * 2)
    assert np.abs(true_errors_db(simulation, averaged)[0]).max() < 0.5


def tampered(simulation, change):
    """Passes user 0's readings through `change`."""
    radio = simulation.hosts["users0"].node.fed
    feed = radio.feed_measurement

    def changed(place, gain, heard_w, revision, now_s):
        if place == 0:
            gain, heard_w = change(gain, heard_w, radio.expected[0].power_w)
        return feed(place, gain, heard_w, revision, now_s)

    radio.feed_measurement = changed
    return feed


@pytest.mark.parametrize(
    ("kind", "words"),
    [("gain", "20 dB from"), ("heard", "20 dB above"), ("signal", "stuck"), ("mild", "stuck")],
)
def test_a_stuck_reading_makes_its_node_ill_and_raises_no_power(kind, words):
    simulation = simulation_of("pair", delay_ms=20, measurement_noise_db=0.1, max_slew_db_per_s=20)
    assert simulation.run(5).result.status == "feasible"
    node, need_w = simulation.hosts["users0"].node, solve(load("pair")).total_power_w
    then, totals_w = node.fed.expected[0], watch_total_w(simulation)
    changes = {
        "gain": lambda gain, heard_w, _: (then.gain / 1e3, heard_w),
        "heard": lambda gain, heard_w, _: (gain, then.interference_w * 1e4),
        "signal": lambda gain, heard_w, sent_w: (then.gain * then.power_w / 2 / sent_w, heard_w),
        "mild": lambda gain, heard_w, _: (gain, then.interference_w / 10),
    }
    feed = tampered(simulation, changes[kind])
    simulation.run_until(simulation.now_s + 3)
    assert words in node.illness and "user 0" in node.illness
    assert simulation.monitor.assessment.result.status == "not_converged"
    assert totals_w[-1] == pytest.approx(need_w, rel=0.05)
    # One that is plausible at first is believed for a moment.
    assert max(totals_w[2:]) < need_w * (4 if kind == "signal" else 1.05)
    node.fed.feed_measurement = feed
    simulation.run_until(simulation.now_s + 2)
    assert node.illness is None and simulation.monitor.assessment.result.status == "feasible"


@pytest.mark.parametrize("name", ["pair", "hex7"])
@pytest.mark.parametrize("seed", range(3))
def test_readings_with_no_noise_are_not_called_noisy(name, seed):
    simulation = simulation_of(name, delay_ms=20, jitter_ms=10, measurement_noise_db=1e-14)
    simulation.rng.seed(seed)
    outcome = simulation.run(5)
    assert outcome.result.status == "optimal" and outcome.sinr_accuracy_db is None


def test_power_rises_no_faster_than_it_may():
    simulation = simulation_of("pair", delay_ms=20, max_slew_db_per_s=10)
    simulation.run(5)
    air = watch_air(simulation)
    simulation.hosts["users0"].node.set_target(0, load("pair").sinr_target_db[0] + 10)
    simulation.run_until(simulation.now_s + 3)
    assert simulation.monitor.assessment.result.status == "optimal"
    times_s, levels_db = np.array(
        [(at_s, 10 * np.log10(sent.power_w.sum())) for at_s, name, sent in air if name == "bs0"]
    ).T
    assert np.ptp(levels_db) > 5
    ahead_db = levels_db - 10 * times_s
    assert (ahead_db - np.minimum.accumulate(ahead_db)).max() <= 0.2 + 1e-9  # one step of 20 ms


@pytest.mark.parametrize(("cap_w", "warnings"), [(None, ["uncapped"]), (1.0, [])])
def test_a_base_station_with_a_radio_and_no_cap_warns(cap_w, warnings):
    station = BaseStation("bs0", Settings(), {}, 0, 2, cap_w, has_radio=True)
    assert [n.event for n in station.tick(0.0).notices if n.level == "warning"] == warnings


@pytest.mark.parametrize("blind", [False, True])
def test_all_faults_at_once(blind):
    problem = load("pair")
    problem = with_caps(problem, 10 * solve(problem).total_power_w)
    faults = {
        "measurement_noise_db": 1,
        "measurement_coherence_s": 0.1,
        "measurement_step_db": 1,
        "gain_error_db": 1,
        "phase_error_deg": 10,
        "pilots": 256,
        "estimate_period_s": 1,
        "interferer_db": 3,
        "interferer_period_s": 0.4,
    }
    simulation = simulation_of(problem, delay_ms=20, loss=0.1, admit=True, blind=blind, **faults)
    totals_w, outcome = watch_total_w(simulation), simulation.run(60)
    assert outcome.result.status == "feasible" and outcome.result.admitted.all()
    assert max(totals_w) < 4 * totals_w[-1]
