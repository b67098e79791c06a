"""How soon four cells are certified optimal after a partition in which a BS restarted.

It needs root, and netem or QEMU: see docs/impairment.md.
"""

import argparse
import asyncio
import statistics
import sys

from benchmarks.targets import Verdict, conclude
from testbed import NetemUnavailableError, Network

TARGET_S = 3.0
_PATIENCE_S = 120.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4)
    parser.add_argument("--partition-s", type=float, default=20.0)
    parser.add_argument("--delay-ms", type=float, default=5.0)
    options = parser.parse_args()
    try:
        times_s = asyncio.run(_measure(options.trials, options.partition_s, options.delay_ms))
    except NetemUnavailableError as error:
        sys.exit(str(error))
    worst_s = max(times_s)
    measured = f"median {statistics.median(times_s):.2f} s, worst {worst_s:.2f} s"
    yield Verdict("`optimal` after a partition", measured, f"{TARGET_S:g} s", worst_s < TARGET_S)


async def _measure(trials: int, partition_s: float, delay_ms: float) -> list[float]:
    times_s = []
    async with Network("square", backend="netem", delay_ms=delay_ms) as network:
        await network.verdict(_PATIENCE_S)
        for trial in range(trials):
            # Each trial ends at another phase of the retry timers.
            station, length_s = f"bs{trial % 4}", partition_s + trial / trials
            await network.cut()
            healing = asyncio.create_task(asyncio.sleep(length_s))
            await asyncio.sleep(length_s / 4)
            await network.kill(station)
            await network.start(station)
            await healing
            if network.state.status == "optimal":
                sys.exit("the network is optimal while cut, so there is no recovery to time")
            await network.heal()
            result = await network.verdict(_PATIENCE_S)
            print(f"{station} restarted: {result.status} after {result.elapsed_s:.2f} s")
            times_s.append(result.elapsed_s if result.status == "optimal" else _PATIENCE_S)
    return times_s


if __name__ == "__main__":
    sys.exit(conclude(main()))
