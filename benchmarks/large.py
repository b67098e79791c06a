"""Large networks, beside the release. Each measurement has a process of its own.

`python -m benchmarks.large [ROW ...]` measures the rows named, or else all, and exits with 1 if a
target is missed.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.targets import Row, report
from tests.helpers.commands import command
from tests.helpers.release import FIRST, released_environment

# This process stays small, since a child's peak memory starts from its parent's.
WRITE_TEXTBOOK = """
import sys
from benchmarks.textbook import textbook_problem
from cellbeam.files.problems import write_npz
write_npz(textbook_problem(-5.0), sys.argv[1])
"""
TIME_SOLVE = """
import json, sys, time, cellbeam
problem, started_s = cellbeam.load(sys.argv[1]), time.perf_counter()
result = cellbeam.solve(problem)
solve_s = time.perf_counter() - started_s
print(json.dumps(dict(status=result.status, total_power_w=result.total_power_w, solve_s=solve_s)))
"""


class Cost(NamedTuple):
    time_s: float
    peak_mib: float
    result: dict

    def __str__(self):
        return f"{self.time_s:.3g} s, {self.peak_mib:,.0f} MiB"


def measured(arguments, release=None):
    environment = released_environment(release) if release else os.environ
    started_s = time.perf_counter()
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, env=environment) as child:
        printed, usage = child.stdout.read(), os.wait4(child.pid, 0)[2]
    time_s, result = time.perf_counter() - started_s, json.loads(printed)
    if result["status"] != "optimal":
        raise RuntimeError(f"{arguments} gave {result['status']}")
    return Cost(result.get("solve_s", time_s), usage.ru_maxrss / 1024, result)


def beside_release(arguments, repeats=1, release=FIRST, their_arguments=None):
    """The fastest of each, taken in turns."""
    theirs = their_arguments or arguments
    pairs = [(measured(arguments), measured(theirs, release)) for _ in range(repeats)]
    ours, theirs = (min(costs, key=lambda cost: cost.time_s) for costs in zip(*pairs, strict=True))
    if not math.isclose(*(cost.result["total_power_w"] for cost in (ours, theirs)), rel_tol=1e-4):
        raise RuntimeError(f"{arguments}: the release found another optimum")
    return ours, theirs


def grid(folder, cells, users_per_cell, channel):
    path = folder / f"grid{cells}.toml"
    path.write_text(
        f'sinr_target_db = -10\nlayout = {{shape = "hexagonal", cells = {cells}}}\n'
        f"drop = {{users_per_cell = {users_per_cell}}}\nchannel = {{{channel}}}\n"
    )
    return path


def many_cells(folder):
    paths = (grid(folder, cells, 8, "antennas = 8, link_floor_db = 25") for cells in (100, 1000))
    few, many = (measured(command("cellbeam", "solve", path, "--json")) for path in paths)
    what, is_met = "`cellbeam solve`, 1,000 × 8, N = 8", many.time_s < 30 and many.peak_mib < 1536
    yield Row(what, str(many), "Refused", "", "30 s, 1.5 GiB", is_met)
    time_power, memory_power = (math.log10(b / a) for a, b in zip(few[:2], many[:2], strict=True))
    growth = f"Time as cells^{time_power:.2f}, memory as cells^{memory_power:.2f}"
    what, is_met = "`cellbeam solve`, 100 × 8, and its growth", max(time_power, memory_power) < 1.15
    yield Row(what, str(few), "", growth, "cells^1.15", is_met)


def ten_thousand_cells(folder):
    path = grid(folder, 10_000, 8, "antennas = 8, link_floor_db = 25")
    cost = measured(command("cellbeam", "solve", path, "--json"))
    what = "`cellbeam solve`, 10,000 × 8, N = 8"
    yield Row(what, str(cost), "Refused", "", "4 GiB", cost.peak_mib < 4096)


def textbook(folder):
    subprocess.run([sys.executable, "-c", WRITE_TEXTBOOK, path := folder / "book.npz"], check=True)
    ours, theirs = beside_release([sys.executable, "-P", "-c", TIME_SOLVE, path], 3)
    times = theirs.time_s / ours.time_s
    what = "`solve`, 16 × 10, N = 100, −5 dB"
    yield Row(what, str(ours), str(theirs), f"{times:.1f} × faster", "3 ×", times >= 3)
    ours, theirs = beside_release(command("cellbeam", "simulate", path, "--json"))
    times, share = theirs.time_s / ours.time_s, ours.peak_mib / theirs.peak_mib
    ratio, is_met = f"{times:.1f} × faster, {share:.2f} of the memory", times >= 3 and share <= 0.5
    what = "`cellbeam simulate`, 16 × 10, N = 100, −5 dB"
    yield Row(what, str(ours), str(theirs), ratio, "3 ×, 0.5", is_met)


def many_antennas(folder):
    path, input_mib = grid(folder, 57, 10, "antennas = 64"), 57 * 570 * 64**2 * 16 / 2**20
    ours, theirs = beside_release(command("cellbeam", "solve", path, "--json"))
    times, share = theirs.time_s / ours.time_s, ours.peak_mib / input_mib
    ratio, is_met = f"{times:.1f} × faster, {share:.2f} × the input", times >= 2 and share < 1.3
    what = "`cellbeam solve`, 57 × 10, N = 64, no floor"
    yield Row(what, str(ours), str(theirs), ratio, "2 ×, 1.3 ×", is_met)


def macro57(_):
    for mode in ("solve", "simulate"):
        cost = measured(command("cellbeam", mode, "macro57", "--json"))
        yield Row(f"`cellbeam {mode} macro57`", str(cost), "", "")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rows = many_cells, ten_thousand_cells, textbook, many_antennas, macro57
        sys.exit(report({row.__name__: row(Path(scratch)) for row in rows}, "The release"))
