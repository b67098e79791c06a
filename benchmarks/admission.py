"""How many users `solve(admit=True)` serves, beside exhaustive search."""

import sys
import time

import numpy as np

from benchmarks.overloaded import most_servable, overloaded_drops
from benchmarks.targets import Verdict, conclude, require
from cellbeam import solve

DROP_COUNT = 100
TARGET_SHARE = 0.95


def main():
    drops = overloaded_drops(DROP_COUNT)
    started_s = time.process_time()
    results = [solve(drop, admit=True) for drop in drops]
    each_ms = (time.process_time() - started_s) / len(drops) * 1e3
    served = np.array([result.admitted.sum() for result in results])
    best = np.array([most_servable(drop) for drop in drops])
    share = float(np.mean(served / best))
    certified = sum(result.status == "optimal" for result in results)
    rows = {
        "Users in a drop, mean": f"{np.mean([drop.user_count for drop in drops]):.2f}",
        "Best possible number, mean": f"{best.mean():.2f}",
        "Admitted, mean": f"{served.mean():.2f}",
        "Share of the best, mean": f"{share:.1%}",
        "Share of the best, worst": f"{np.min(served / best):.1%}",
        "Drops with the best number": np.sum(served == best),
        "Drops certified `optimal`": certified,
        "CPU time for a drop, mean": f"{each_ms:.0f} ms",
    }
    print(f"| Over {len(drops)} overloaded drops | |\n|---|---|")
    for name, value in rows.items():
        print(f"| {name} | {value} |")
    require(certified == len(drops), "not every drop is `optimal`")
    yield Verdict("Share of the best", f"{share:.1%}", f"{TARGET_SHARE:.0%}", share >= TARGET_SHARE)


if __name__ == "__main__":
    sys.exit(conclude(main()))
