"""`simulate` from 7 to 1,000 cells × 8 users, with a link floor. Arguments pick the sizes."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from benchmarks.networks import hexagonal_drop, simulation
from benchmarks.targets import Verdict, conclude, require
from bsnode.node import BaseStation
from cellbeam import solve

CELL_COUNTS = (7, 61, 127, 271, 1000)
FLOOR_DB, MOST_MIB = 25, 4096


def timed(method, spent_s):
    def timed_method(*arguments):
        started_s = time.process_time()
        result = method(*arguments)
        spent_s[0] += time.process_time() - started_s
        return result

    return timed_method


def row(cells):
    bs_s = [0.0]
    BaseStation.tick = timed(BaseStation.tick, bs_s)
    BaseStation.receive = timed(BaseStation.receive, bs_s)
    scenario = hexagonal_drop(0, cells, 8, 8, -10, link_floor_db=FLOOR_DB)
    started_s = time.process_time()
    outcome = simulation(scenario).run(10)
    cpu_s = time.process_time() - started_s
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    excess = outcome.result.total_power_w / solve(scenario.problem).total_power_w - 1
    backhaul_kb = outcome.backhaul["bytes"] / cells / 1e3
    require(outcome.result.status == "optimal", f"{cells} cells are `{outcome.result.status}`")
    what, is_met = f"`simulate`, {cells} cells", peak_mib < MOST_MIB
    return Verdict(what, f"{peak_mib:.0f} MiB", f"{MOST_MIB} MiB", is_met), (
        f"| {cells} | `{outcome.result.status}` | {excess:.1e} | {cpu_s:.1f} | {peak_mib:.0f} "
        f"| {scenario.problem.link_count / cells:.0f} | {backhaul_kb:.0f} "
        f"| {1e3 * bs_s[0] / cells:.0f} |"
    )


def main():
    print(
        "| Cells | Status | Power over the optimum | CPU (s) | Peak memory (MiB) | Links a BS "
        "| Backhaul a BS (kB) | CPU a BS (ms) |\n" + "|---" * 8 + "|"
    )
    # A process for each size, so that each has a peak of its own.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for verdict, line in pool.map(row, [int(cells) for cells in sys.argv[1:]] or CELL_COUNTS):
            print(line, flush=True)
            yield verdict


if __name__ == "__main__":
    sys.exit(conclude(main()))
