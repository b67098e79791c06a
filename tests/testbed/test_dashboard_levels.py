"""SINRs and powers over time, and a power that is below its bound."""

from dataclasses import replace

import numpy as np
import pytest

from cellbeam import load, solve
from cellbeam.problem import derived
from testbed.dashboard import metrics
from testbed.dashboard.traces import Traces
from testbed.judging.outcome import Outcome
from testbed.output.display import verdict_line
from tests.helpers.commands import strict_json
from tests.helpers.dashboards import Watched

PAIR = load("pair").with_targets([1, 2, 3, 4])


@pytest.mark.parametrize("blind", [False, True])
def test_levels_end_at_the_central_optimum(blind):
    needs_w = np.bincount(PAIR.serving_bs, solve(PAIR).power_w)
    watched = Watched(derived(PAIR, max_power_w=np.array([np.inf, 1.0])), 2.0, blind=blind)
    needs_dbm = 10 * np.log10(needs_w / 1e-3)
    for user, bs in enumerate(PAIR.serving_bs):
        traces = watched.view.traces(user, bs)
        for field in ("measured_db", "predicted_db", "target_db"):
            assert traces["user"][field][-1] == pytest.approx(user + 1, abs=0.002)
        last = [traces["bs"][field][-1] for field in ("power_dbm", "cap_dbm")]
        assert last == [pytest.approx(needs_dbm[bs], abs=0.002), [None, 30][bs]]
        assert watched.pulse["stations_dbm"][bs] == last


def test_estimated_matrices_predict_what_is_not_measured():
    watched = Watched("hex7", 1.5, pilots=50)
    assert watched.pulse["verdict"]["status"] == "feasible"  # so that nothing moves
    ends = [watched.view.traces(user, 0)["user"] for user in range(4)]
    true_db = watched.simulation.monitor.assessment.result.sinr_db[:4]
    assert [end["measured_db"][-1] for end in ends] == pytest.approx(true_db, abs=0.01)
    assert np.abs([end["predicted_db"][-1] for end in ends] - true_db).max() > 0.1


def test_the_last_word_of_a_silent_node_is_not_drawn_on():
    watched = Watched(PAIR, 1.0)
    watched.simulation.crash("bs1")
    watched.simulation.crash("users0")
    watched.run_until(4.0)
    for user in (0, 3):
        traces = watched.view.traces(user, 1)
        for levels in (traces["user"]["measured_db"], traces["bs"]["power_dbm"]):
            assert levels[-1] is None
            assert any(levels)


async def test_traces_are_strict_json_for_any_number():
    async with Watched(PAIR, 0.5).client() as client:
        for user, has_samples in ((0, True), (-1, False), (10**30, False)):
            response = await client.get(f"/traces?user={user}&bs=0")
            assert bool(strict_json(await response.text())["user"]["time_s"]) == has_samples
        for query in ("", "?user=x&bs=0"):
            assert (await client.get(f"/traces{query}")).status == 400


@pytest.mark.parametrize("count", [2, 1000])
def test_a_day_fits_the_first_block_with_both_ends_and_its_peak(count):
    traces, day_s = Traces(4), 86_400
    times_s = np.concatenate(
        [np.geomspace(1e-3, day_s - 3600, 3000), day_s - np.arange(3599, 0, -2)]
    )
    levels = np.random.default_rng(0).uniform(-1, 1, len(times_s))
    levels[2000], levels[2001] = 77, -30
    for time_s, level in zip(times_s, levels, strict=True):
        traces.add(time_s, np.full((count, 4), level))
        assert traces.held_bytes < 16.1e6
    (since_s, kept_s), (values, *_, least, most) = traces.of(count - 1)
    assert len(kept_s) <= 2400
    assert (kept_s < 1).sum() > 50
    assert np.diff(kept_s[kept_s > day_s - 3600]).max() < 180
    assert values == pytest.approx(np.interp(kept_s, times_s, levels), abs=1e-5)
    assert (least.min(), most.max()) == (-30, 77)
    assert 0.8 * times_s[2000] < since_s[most.argmax()] <= times_s[2000] <= kept_s[most.argmax()]


def test_guests_join_without_losing_the_past_or_the_bound():
    traces = Traces(4)
    for step in range(1, 2000):
        traces.add(step, np.full((1, 4), step))
    traces.add(2000, np.zeros((2000, 4)))
    assert traces.held_bytes < 16.1e6
    assert traces.of(0)[1][0, [0, -2, -1]].tolist() == [1, 1999, 0]
    assert np.isnan(traces.of(1)[1][0, :-1]).all()


@pytest.mark.parametrize(
    ("share", "words"),
    [
        (1.001, "(gap 1.0e-03)"),
        (1 - 1e-15, "(gap 0.0e+00)"),
        (1 - 3e-5, "(the power is below the bound by 3.0e-05 of it)"),
        (0.5, "(the power is below the bound by 3.01 dB)"),
    ],
)
def test_power_below_the_bound_is_said_to_be_so(share, words):
    watched = Watched(PAIR, 0.5)
    monitor = watched.simulation.monitor
    result = monitor.assessment.result
    result = replace(result, lower_bound_w=result.total_power_w / share)
    monitor.assessment = replace(monitor.assessment, result=result)
    assert words in verdict_line(Outcome.of_monitor(monitor, 0.5))
    assert words in watched.view.pulse(0.5)["verdict"]["detail"]
    gap = metrics.exposition(monitor, 0.5).partition(b"\ncellbeam_gap_ratio ")[2].split()[0]
    assert float(gap) == pytest.approx(share - 1, abs=1e-12)
