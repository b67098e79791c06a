"""Frames of each release are understood, and its nodes work with today's in the simulator."""

import base64
import json

import msgpack
import numpy as np
import pytest

from cellbeam import load, solve
from protocol.wire import codec
from tests.helpers.commands import assert_optimum
from tests.helpers.networks import bs_power_w, raised, with_caps, with_links
from tests.helpers.release import (
    DATA,
    DATA_OF,
    FIRST,
    RELEASES,
    SECOND,
    with_released_stations,
    with_released_users,
)
from tests.helpers.simulations import simulation_of
from tests.release.holding import assert_holds

BINARY = ("matrix", "beams", "values", "columns", "curvature", "links", "heard", "box")


def with_bytes(value, key=None):
    if isinstance(value, dict):
        return {key: with_bytes(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [with_bytes(item) for item in value]
    return base64.b64decode(value) if key in BINARY and isinstance(value, str) else value


@pytest.mark.parametrize("release", RELEASES)
def test_every_field_of_a_released_frame_is_understood(release):
    """Between them, a trace's frames hold each field that the release sends."""
    lines = (DATA_OF[release] / "trace.jsonl").read_text().splitlines()
    assert lines
    for number, line in enumerate(lines, 1):
        fields = with_bytes(json.loads(line)["frame"])
        again = msgpack.unpackb(codec.encode(codec.decode(msgpack.packb(fields))))
        assert_holds(again, fields, f"line {number}")


def assert_reaches_the_optimum(simulation, problem, old_nodes):
    outcome = simulation.run(60)
    assert_optimum(problem, outcome.as_json(), solve(problem).total_power_w)
    assert not any(report.counters.dropped for report in simulation.monitor.telemetry.values())
    todays = simulation_of(problem)
    for name in old_nodes:
        todays.start(name)
        assert not isinstance(simulation.hosts[name].node, type(todays.hosts[name].node))


def test_three_versions_in_one_simulation():
    simulation = simulation_of("square", delay_ms=5, jitter_ms=2, loss=0.05)
    with_released_stations(with_released_users(simulation, ["users1"], FIRST), ["bs0"], FIRST)
    with_released_stations(with_released_users(simulation, ["users2"], SECOND), ["bs1"], SECOND)
    assert_reaches_the_optimum(simulation, load("square"), ["bs0", "bs1", "users1", "users2"])


@pytest.mark.parametrize("release", RELEASES)
def test_released_users_follow_their_events(release):
    simulation = simulation_of(DATA / "scenario.toml")
    outcome = with_released_users(simulation, ["users0", "users1"], release).run(60)
    stored = json.loads((DATA / "result.json").read_text())
    assert outcome.result.status == "optimal"
    assert outcome.result.total_power_w == pytest.approx(stored["total_power_w"], rel=2e-4)


@pytest.mark.parametrize("old", ["bs0", "bs1"])
def test_a_cap_binds_beside_a_station_of_the_second_release(old):
    free = load("pair")
    free = raised(free, solve(free, margin=True).target_margin_db - 3)
    # What bs0 would send if its power cost three times as much.
    dear = solve(with_links(free, free.R / np.array([3, 1])[:, None, None, None]))
    problem = with_caps(free, [bs_power_w(free, dear.power_w)[0] / 3, np.inf])
    assert solve(problem).total_power_w > 1.001 * solve(free).total_power_w
    simulation = with_released_stations(simulation_of(problem, delay_ms=5), [old], SECOND)
    assert_reaches_the_optimum(simulation, problem, [old])
