"""How soon a deployed network of real processes is `optimal` again after a node's fault.

Each event takes one node away, by kill -9 or by SIGSTOP, for up to twice the time after which
users stop hearing a silent BS. The node is *back* at SIGCONT, or when its new process logs
`started`: imports done and sockets open, before any message.

The network has *recovered* at the start of an `optimal` verdict that has new word from every node
and then holds for longer than telemetry stays fresh, so that no stale state can count.

Exits 1 if an event does not end in `optimal`, or takes longer than the limit.
"""

import argparse
import asyncio
import math
import statistics
import sys
import time
from collections.abc import Sequence
from datetime import datetime
from random import Random
from typing import NamedTuple

from benchmarks.targets import Verdict, conclude
from cellbeam import load, solve
from cellbeam.loading import load_scenario
from protocol.runtime.process import run_on_uvloop
from testbed import Network
from testbed.deploy.plan import fitted_settings

_PATIENCE_S = 120.0


class Recovery(NamedTuple):
    fault: str
    from_back_s: float
    from_spawn_s: float  # or from SIGCONT


async def _measure(
    source: str, event_count: int, away_range_s: Sequence[float] | None, rng: Random
) -> list[Recovery]:
    settings, optimum_w = fitted_settings(load_scenario(source)), solve(load(source)).total_power_w
    recoveries = []
    async with Network(source) as network:
        await network.verdict(_PATIENCE_S)
        for number in range(event_count):
            name, fault = rng.choice(network.nodes), rng.choice(("kill -9", "SIGSTOP"))
            await (network.pause if fault == "SIGSTOP" else network.kill)(name)
            await asyncio.sleep(
                away_s := rng.uniform(*away_range_s or (0.1, 2 * settings.silence_s))
            )
            spawned_wall_s, start_up_s = time.time(), 0.0
            await network.start(name)
            await network.verdict(_PATIENCE_S)
            await asyncio.sleep(settings.silence_s)
            held = await network.verdict(_PATIENCE_S)  # its time is that of the last unbroken run
            if held.status != "optimal" or not math.isclose(
                held.total_power_w, optimum_w, rel_tol=settings.tol
            ):
                sys.exit(f"FAIL: {held.status} at {held.total_power_w} W, not {optimum_w} W")
            if fault == "kill -9":
                started = [entry for entry in network.logs(name) if entry["event"] == "started"][-1]
                start_up_s = datetime.fromisoformat(started["time"]).timestamp() - spawned_wall_s
            recoveries.append(found := Recovery(fault, held.elapsed_s - start_up_s, held.elapsed_s))
            print(
                f"{number + 1:3} {fault} {name:7} for {away_s:.1f} s: "
                f"optimal {found.from_back_s:.3f} s after it was back",
                flush=True,
            )
    return recoveries


def _summary(label: str, times_s: list[float]) -> None:
    if times_s:
        median_s = statistics.median(times_s)
        print(
            f"{label}: {len(times_s)} events, median {median_s:.3f} s, worst {max(times_s):.3f} s"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", default="hex7")
    parser.add_argument("--events", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--limit-s", type=float, default=1.0)
    parser.add_argument("--away-s", type=float, nargs=2, metavar=("LEAST", "MOST"))
    options = parser.parse_args()
    measure = _measure(options.network, options.events, options.away_s, Random(options.seed))
    recoveries = run_on_uvloop(measure)
    kills = [recovery for recovery in recoveries if recovery.fault == "kill -9"]
    _summary("from SIGCONT", [r.from_back_s for r in recoveries if r.fault == "SIGSTOP"])
    _summary("kill -9, from `started`", [recovery.from_back_s for recovery in kills])
    _summary("kill -9, from spawn", [recovery.from_spawn_s for recovery in kills])
    worst_s, limit_s = max(recovery.from_back_s for recovery in recoveries), options.limit_s
    what = f"`optimal` after a node is back, the worst of {len(recoveries)}"
    yield Verdict(what, f"{worst_s:.3f} s", f"{limit_s:g} s", worst_s <= limit_s)


if __name__ == "__main__":
    sys.exit(conclude(main()))
