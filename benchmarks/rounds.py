"""Time to `optimal` in one-way backhaul delays, in `simulate`. It is the same on any machine.

Problem files given as arguments get a row each.
"""

import math
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.networks import DELAY_MS, feasible_drops, simulation
from benchmarks.targets import Verdict, conclude
from cellbeam import solve
from cellbeam.loading import load_scenario

DROP_COUNT = 30
MAX_DELAYS = 100  # slower runs take minutes each to simulate
SHAPES = {"7 × 2, N = 8, 0 dB": (7, 2, 8, 0), "7 × 3, N = 16, 10 dB": (7, 3, 16, 10)}
MOST_MEDIAN_DELAYS = dict(zip(SHAPES, (8, 7.5), strict=True))
MOST_PEAK = 2
VARIANTS = {
    "`fast`": {},
    "`fast`, no lookahead": {"lookahead": False},
    "`paper`": {"algorithm": "paper"},
}


def delays_and_peak(scenario, settings):
    """The delays until `optimal`, the highest total power over the optimum, and backhaul bytes."""
    network, on_air_w, totals_w = simulation(scenario, **settings), {}, []

    def add_up(sender, receiver, _):
        if receiver is None:
            on_air_w[sender] = network.hosts[sender].node.power.on_air.power_w.sum()
            totals_w.append(sum(on_air_w.values()))

    network.taps.append(add_up)
    outcome = network.run(MAX_DELAYS * DELAY_MS / 1000)
    delays = outcome.elapsed_s * 1000 / DELAY_MS if outcome.result.status == "optimal" else math.inf
    return delays, max(totals_w) / solve(scenario.problem).total_power_w, outcome.backhaul["bytes"]


def main():
    rows = {name: feasible_drops(DROP_COUNT, *shape) for name, shape in SHAPES.items()}
    rows |= {path: [load_scenario(path)] for path in sys.argv[1:]}
    print(
        "| Network | Algorithm | Delays, median | Worst | Peak power over the optimum, worst "
        "| Backhaul (kB), median |"
    )
    print("|---" * 6 + "|")
    with ProcessPoolExecutor() as pool:
        for name, drops in rows.items():
            for variant, settings in VARIANTS.items():
                runs = pool.map(delays_and_peak, drops, [settings] * len(drops))
                delays, peaks, sizes = np.array(list(runs)).T
                median, worst = (
                    f"{count:.1f}" if count < math.inf else f"over {MAX_DELAYS}"
                    for count in (np.median(delays), delays.max())
                )
                print(
                    f"| {name} | {variant} | {median} | {worst} | {peaks.max():.3g} "
                    f"| {np.median(sizes) / 1000:.0f} |",
                    flush=True,
                )
                if name in SHAPES and not settings:
                    most = MOST_MEDIAN_DELAYS[name]
                    yield Verdict(
                        name,
                        f"median {median} delays, peak power {peaks.max():.3g} ×",
                        f"{most}, {MOST_PEAK} ×",
                        np.median(delays) <= most and peaks.max() <= MOST_PEAK,
                    )


if __name__ == "__main__":
    sys.exit(conclude(main()))
