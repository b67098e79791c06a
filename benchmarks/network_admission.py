"""How many users the base stations admit by themselves, beside exhaustive search."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.networks import simulation
from benchmarks.overloaded import most_servable, overloaded_drops
from benchmarks.targets import Verdict, conclude, require
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings

TARGET_SHARE = 0.9


def admitted(problem):
    """Slower power control changes no choice here, and is far quicker to simulate."""
    outcome = simulation(Scenario(problem, Settings()), admit=True, power_period_s=0.01).run(60)
    result = outcome.result
    return (
        result.admitted.sum() / most_servable(problem),
        result.status == "optimal",
        outcome.elapsed_s,
    )


def main():
    drops = overloaded_drops(int(sys.argv[1]) if sys.argv[1:] else 100)
    with ProcessPoolExecutor() as pool:
        shares, certified, elapsed_s = np.array(list(pool.map(admitted, drops))).T
    print(f"| Over {len(drops)} overloaded drops, in the network | |\n|---|---|")
    print(f"| Share of the best, mean | {shares.mean():.1%} |")
    print(f"| Share of the best, worst | {shares.min():.1%} |")
    print(f"| Drops certified `optimal` | {certified.sum():.0f} |")
    print(f"| Virtual time to the verdict, median | {np.median(elapsed_s):.1f} s |")
    require(certified.all(), "not every drop is `optimal`")
    share = shares.mean()
    yield Verdict("Share of the best", f"{share:.1%}", f"{TARGET_SHARE:.0%}", share >= TARGET_SHARE)


if __name__ == "__main__":
    sys.exit(conclude(main()))
