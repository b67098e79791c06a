"""How soon a deployed network of real processes is `optimal` again after a node's fault.

Each event takes one node away, by kill -9 or by SIGSTOP, for up to twice the time after which
users stop hearing a silent BS. The node is *back* at SIGCONT, or when its new process logs
`started`: imports done and sockets open, before any message.

The network has *recovered* at the start of an `optimal` verdict that includes new word from that
node and then holds for longer than telemetry stays fresh, so that no stale state can count. If the
verdict stands from SIGCONT to the end of that time, nothing was lost: the node had no news, and
spoke only at its next keep-alive. Such a pause is counted apart.

Exits 1 if an event does not end in `optimal`, or takes longer than the limit.
"""

import argparse
import asyncio
import math
import secrets
import signal
import statistics
import sys
import time
from collections.abc import Sequence
from datetime import datetime
from random import Random
from typing import NamedTuple

from benchmarks.deployed import deployed
from cellbeam import solve
from cellbeam.loading import load_scenario
from protocol.runtime.config import read_node_file, read_secret_key, read_timeline
from protocol.runtime.process import run_on_uvloop
from protocol.transport.driver import Driver
from testbed.judging.monitor import Monitor
from testbed.runners.waiting import wait_for
from tests.helpers.deployed import Deployed

_PATIENCE_S = 120.0


class Recovery(NamedTuple):
    fault: str
    from_back_s: float
    from_spawn_s: float  # or from SIGCONT
    lost_nothing: bool


class Bench:
    def __init__(self, network: Deployed) -> None:
        path = network.path("monitor")
        file = read_node_file(path, "monitor")
        timeline = read_timeline(file, path)
        self._network, self._optimum_w = network, solve(timeline.problem).total_power_w
        self._monitor = Monitor(file.settings, file.peers, secrets.randbits(64), timeline)
        self._driver = Driver(
            self._monitor, file.listen, read_secret_key(file, path), lambda _: None
        )

    async def run(
        self, event_count: int, away_range_s: Sequence[float] | None, rng: Random
    ) -> list[Recovery]:
        away_range_s = away_range_s or (0.1, 2 * self._monitor.settings.silence_s)
        names = [name for name in self._network.names if name != "monitor"]
        async with self._driver:
            for name in names:
                self._network.start(name)
            await self._recovered_s(names[0], 0.0)
            recoveries = []
            for number in range(event_count):
                name, fault = rng.choice(names), rng.choice(("kill -9", "SIGSTOP"))
                away_s = rng.uniform(*away_range_s)
                recoveries.append(found := await self._event(name, fault, away_s))
                outcome = "optimal throughout, and heard" if found.lost_nothing else "optimal"
                print(
                    f"{number + 1:3} {fault} {name:7} for {away_s:.1f} s: {outcome} "
                    f"{found.from_back_s:.3f} s after it was back",
                    flush=True,
                )
        return recoveries

    async def _event(self, name: str, fault: str, away_s: float) -> Recovery:
        process = self._network.processes[name]
        process.send_signal(signal.SIGSTOP if fault == "SIGSTOP" else signal.SIGKILL)
        await asyncio.sleep(away_s)
        spawned_s, spawned_wall_s = time.monotonic(), time.time()
        if fault == "SIGSTOP":
            process.send_signal(signal.SIGCONT)
        else:
            process.wait()
            self._network.start(name)
        from_spawn_s = await self._recovered_s(name, spawned_s) - spawned_s
        if fault == "SIGSTOP":
            return Recovery(fault, from_spawn_s, from_spawn_s, self._monitor.verdict_s < spawned_s)
        started = self._network.wait_for_log(name, "started")["time"]
        start_up_s = datetime.fromisoformat(started).timestamp() - spawned_wall_s
        return Recovery(fault, from_spawn_s - start_up_s, from_spawn_s, False)

    async def _recovered_s(self, name: str, since_s: float) -> float:
        monitor, optimal_s = self._monitor, math.inf

        def has_held() -> bool:
            nonlocal optimal_s
            heard = name in monitor.links and monitor.links[name].heard_s > since_s
            is_optimal = heard and monitor.assessment.result.status == "optimal"
            optimal_s = min(optimal_s, time.monotonic()) if is_optimal else math.inf
            return time.monotonic() > optimal_s + monitor.settings.silence_s

        if not await wait_for(self._driver, has_held, _PATIENCE_S):
            sys.exit(f"FAIL: not optimal after {_PATIENCE_S:g} s: {monitor.assessment.reason}")
        total_w = monitor.assessment.result.total_power_w
        if not math.isclose(total_w, self._optimum_w, rel_tol=monitor.settings.tol):
            sys.exit(f"FAIL: {total_w} W was certified, but the optimum is {self._optimum_w} W")
        return optimal_s


def _summary(label: str, times_s: list[float]) -> None:
    if times_s:
        median_s = statistics.median(times_s)
        print(
            f"{label}: {len(times_s)} events, median {median_s:.3f} s, worst {max(times_s):.3f} s"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", default="hex7")
    parser.add_argument("--events", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--limit-s", type=float, default=1.0)
    parser.add_argument("--away-s", type=float, nargs=2, metavar=("LEAST", "MOST"))
    options = parser.parse_args()
    with deployed(load_scenario(options.network)) as network:
        events = run_on_uvloop(
            Bench(network).run(options.events, options.away_s, Random(options.seed))
        )
    recoveries = [event for event in events if not event.lost_nothing]
    print(f"pauses that never broke the verdict: {len(events) - len(recoveries)}")
    kills = [recovery for recovery in recoveries if recovery.fault == "kill -9"]
    _summary("from SIGCONT", [r.from_back_s for r in recoveries if r.fault == "SIGSTOP"])
    _summary("kill -9, from `started`", [recovery.from_back_s for recovery in kills])
    _summary("kill -9, from spawn", [recovery.from_spawn_s for recovery in kills])
    late = sum(recovery.from_back_s > options.limit_s for recovery in recoveries)
    print(f"{'FAIL' if late else 'PASS'}: {late} of {len(events)} took over {options.limit_s:g} s")
    sys.exit(1 if late else 0)


if __name__ == "__main__":
    main()
