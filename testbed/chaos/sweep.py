"""Runs many chaos seeds on all cores: `python -m testbed.chaos.sweep COUNT [--first N]`."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from protocol.runtime.command import use_one_blas_thread

RECOVERY_S = 60.0


def failure_text(error: Exception, command: str) -> str:
    return f"{type(error).__name__}: {error}\n  replay it with: {command}"


def failure_of(seed: int) -> str | None:
    from testbed.chaos.simulation import ChaosSimulation, chaos_scenario

    try:
        ChaosSimulation(chaos_scenario(seed), seed).run(RECOVERY_S)
    except Exception as error:  # a node that raises has failed as surely as one that misbehaves
        return failure_text(error, f"cellbeam simulate --chaos --seed {seed}")
    return None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m testbed.chaos.sweep")
    parser.add_argument("count", type=int, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="by default, all cores")
    options = parser.parse_args()
    use_one_blas_thread()
    seeds, failed = range(options.first, options.first + options.count), 0
    with ProcessPoolExecutor(options.jobs) as pool:
        for done, failure in enumerate(pool.map(failure_of, seeds, chunksize=5), start=1):
            if failure is not None:
                failed += 1
                print(failure, flush=True)
            if done % 500 == 0:
                print(f"{done} of {len(seeds)} seeds run", file=sys.stderr, flush=True)
    print(f"{len(seeds) - failed} passed, {failed} failed")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
