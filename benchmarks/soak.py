"""Memory and descriptors of every node of a deployed network, while all its users keep moving.

The first quarter of the run is warm-up. A node is flat if, from the second quarter to the last,
its median RSS grows by no more than the limit and its median descriptor count does not grow.
Exits 1 unless every node is flat, and the network ends at the optimum of the final positions.
"""

import argparse
import json
import math
import sys
import time
from dataclasses import replace

import numpy as np
import psutil

from benchmarks.deployed import MIB, deployed
from benchmarks.targets import Verdict, conclude, require
from cellbeam import solve
from cellbeam.loading import load_scenario
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.timeline import Event
from tests.helpers.deployed import Deployed

_SAMPLES = 120
_SPEED_MPS = 5.0
_RADIUS_M = 20.0  # small, so that the targets stay feasible


def with_moving_users(scenario: Scenario, duration_s: float) -> Scenario:
    """Each user walks round a circle near its own position, for the whole time."""
    leg_count = math.ceil(duration_s)  # of a second each
    turns = np.exp(1j * np.arange(1, leg_count + 1) * _SPEED_MPS / _RADIUS_M) - 1
    events = []
    for user, (x_m, y_m) in enumerate(scenario.problem.user_positions_m):
        points_m = complex(x_m, y_m) + _RADIUS_M * turns * np.exp(1j * user)
        path_m = [(point.real, point.imag) for point in points_m.tolist()]
        events.append(Event(at_s=0, user=user, action="move", path_m=path_m, speed_mps=_SPEED_MPS))
    return replace(scenario, events=tuple(events))


def sample(network: Deployed, duration_s: float) -> dict[str, np.ndarray]:
    """For each node, RSS in MiB and the descriptor count, `[_SAMPLES, 2]`."""
    watched = {name: psutil.Process(process.pid) for name, process in network.processes.items()}
    samples: dict[str, list[tuple[float, int]]] = {name: [] for name in watched}
    for _ in range(_SAMPLES):
        time.sleep(duration_s / _SAMPLES)
        for name, process in watched.items():
            if network.processes[name].poll() is not None:
                sys.exit(f"FAIL: {name} died:\n{(network.folder / f'{name}.log').read_text()}")
            samples[name].append((process.memory_info().rss / MIB, process.num_fds()))
    return {name: np.array(rows) for name, rows in samples.items()}


def growing(samples: dict[str, np.ndarray], limit_mib: float) -> list[str]:
    print(f"{'':8} {'RSS in MiB, by quarter':^31}  descriptors")
    names = []
    for name, rows in samples.items():
        rss_mib, descriptors = np.median(rows.reshape(4, -1, 2), axis=1).T
        print(f"{name:8}", *(f"{x:7.2f}" for x in rss_mib), *(f"{x:4.0f}" for x in descriptors))
        if rss_mib[3] - rss_mib[1] > limit_mib or descriptors[3] > descriptors[1]:
            names.append(name)
    return names


def ends_at_optimum(network: Deployed, scenario: Scenario) -> bool:
    timeline, monitor = scenario.timeline, network.processes["monitor"]
    optimum_w = solve(timeline.problem_at(timeline.states(timeline.end_s))).total_power_w
    monitor.terminate()
    monitor.wait()

    def is_there() -> bool:
        report = json.loads(
            network.run("monitor", "--until-optimal", "--timeout", 10, "--json").stdout
        )
        print(f"{report['status']} at {report['total_power_w']:.6g} W; optimum {optimum_w:.6g} W")
        is_close = math.isclose(report["total_power_w"], optimum_w, rel_tol=scenario.settings.tol)
        return report["status"] == "optimal" and is_close

    return any(is_there() for _ in range(3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", default="hex7")
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--limit-mib", type=float, default=1.0)
    options = parser.parse_args()
    scenario = with_moving_users(load_scenario(options.network), options.seconds)
    with deployed(scenario) as network:
        for name in network.names:
            network.start(name)
        for name in network.names:
            network.wait_for_log(name, "started")
        grown = growing(sample(network, options.seconds), options.limit_mib)
        yield Verdict("Nodes that grow", ", ".join(grown) or "none", "none", not grown)
        require(ends_at_optimum(network, scenario), "the network did not end at its optimum")


if __name__ == "__main__":
    sys.exit(conclude(main()))
