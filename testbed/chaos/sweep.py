"""Runs many chaos seeds on all cores: `python -m testbed.chaos.sweep COUNT [--first N]`."""

import argparse
import gc
import sys

from testbed.output.display import Progress
from testbed.runners.workers import LocalWorkers, WorkerDied, run_all

RECOVERY_S = 60.0


def failure_text(error: Exception, command: str) -> str:
    return f"{type(error).__name__}: {error}\n  replay it with: {command}"


def failure_of(seed: int) -> str | None:
    from testbed.chaos.simulation import ChaosSimulation, chaos_scenario

    gc.set_threshold(50_000)  # the default spends a tenth of a run on collections
    try:
        ChaosSimulation(chaos_scenario(seed), seed).run(RECOVERY_S)
    except Exception as error:  # a node that raises has failed as surely as one that misbehaves
        return failure_text(error, f"cellbeam simulate --chaos --seed {seed}")
    return None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m testbed.chaos.sweep")
    parser.add_argument("count", type=int, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, help="by default, all cores")
    options = parser.parse_args()
    seeds, failed = range(options.first, options.first + options.count), 0
    with Progress(log_spacing_s=60) as progress:
        failures = run_all(failure_of, seeds, LocalWorkers(options.jobs))
        for done, (seed, failure) in enumerate(failures, start=1):
            if failure is not None:
                failed += 1
                is_death = isinstance(failure, WorkerDied)
                print(f"seed {seed}: {failure}" if is_death else failure, flush=True)
            progress.count(done, len(seeds), "seeds")
    print(f"{len(seeds) - failed} passed, {failed} failed")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
