"""Links of low rank, beside the Gram solver and the second release, on one thread.

`python -m benchmarks.thin [ROW ...]` measures the rows named, or else all, and exits with 1 if a
target is missed. Times include building the problem and the certificate.
"""

import math
import os
import sys
import tempfile
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import cellbeam
from benchmarks.gram_solver import gram_total_power_w
from benchmarks.large import beside_release, measured
from benchmarks.targets import Row, report, require
from cellbeam.files.problems import write_npz
from tests.helpers.commands import command
from tests.helpers.release import SECOND, released_modules
from tests.helpers.thin import channels, matrices

from_channels = cellbeam.Problem.from_channels
TOL = 1e-8
ONE_BS_DB, CELLS_DB = 3.0, -3.0  # the targets; the 19 cells can reach 0.6 dB
# The kernel's own peak is used, since `ru_maxrss` starts from the parent's.
PEAK_OF_SOLVE = """
import json, re, cellbeam
from tests.helpers.thin import channels
def peak_mib():
    return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
before_mib = peak_mib()
result = cellbeam.solve(cellbeam.Problem.from_channels(*channels(0, 1, 100, 1024, 1), 3, 1.0))
print(json.dumps(dict(status=result.status, extra_mib=peak_mib() - before_mib)))
"""


def in_turns(ours, theirs, repeats):
    """The median CPU time of each. Both give the total power."""
    times_s = []
    for _ in range(repeats):
        totals_w = []
        for work in (ours, theirs):
            started_s = time.process_time()
            totals_w.append(work())
            times_s.append(time.process_time() - started_s)
        require(math.isclose(*totals_w, rel_tol=TOL), "the peer found another optimum")
    return np.median(np.reshape(times_s, (-1, 2)), axis=0)


def optimum_w(library, build, *given):
    result = library.solve(build(*given, 1.0), tol=TOL)
    require(result.status == "optimal", f"solve gave {result.status}")
    return result.total_power_w


def beside_gram(antennas, users, target):
    factors, serving_bs = channels(0, 1, users, antennas, 1)
    ours_s, peer_s = in_turns(
        lambda: optimum_w(cellbeam, from_channels, factors[..., 0], serving_bs, ONE_BS_DB),
        lambda: gram_total_power_w(factors[0, :, :, 0], ONE_BS_DB, 1.0, TOL),
        repeats=300,
    )
    what, times = f"`solve`, one BS, {antennas} antennas × {users} users", ours_s / peer_s
    ours, peer = f"{ours_s * 1e3:.3g} ms", f"Gram solver: {peer_s * 1e3:.3g} ms"
    return Row(what, ours, peer, f"{times:.1f} × as long", f"{target} ×", times <= target)


def one_bs(_):
    yield beside_gram(64, 16, target=4)
    yield beside_gram(256, 40, target=3)
    extra_mib = measured([sys.executable, "-c", PEAK_OF_SOLVE]).result["extra_mib"]
    what = "Peak memory of 1,024 × 100, beyond the imports"
    yield Row(what, f"{extra_mib:.0f} MiB", "", "", "100 MiB", extra_mib < 100)


def rank_three(folder):
    old, old_files = released_modules("cellbeam", "cellbeam.files.problems", release=SECOND)
    factors, serving_bs = channels(0, 19, 8, 64, 3)
    whole = matrices(factors)
    ours_s, peer_s = in_turns(
        lambda: optimum_w(cellbeam, from_channels, factors, serving_bs, CELLS_DB),
        lambda: optimum_w(old, old.Problem, whole, serving_bs, CELLS_DB),
        repeats=7,
    )
    yield _beside_second("`solve`", ours_s, peer_s, "s", target=10)
    paths = folder / "thin.npz", folder / "whole.npz"
    write_npz(from_channels(factors, serving_bs, CELLS_DB, 1.0), paths[0])
    old_files.write_npz(old.Problem(whole, serving_bs, CELLS_DB, 1.0), paths[1])
    yield _beside_second("Its file", *(path.stat().st_size / 1e6 for path in paths), "MB", target=5)
    words = [command("cellbeam", "simulate", path, "--delay-ms", 20, "--json") for path in paths]
    costs = beside_release(words[0], 3, SECOND, words[1])
    yield _beside_second("`cellbeam simulate`", *(cost.time_s for cost in costs), "s", target=5)
    sizes_mb = (cost.result["backhaul"]["bytes"] / 1e6 for cost in costs)
    yield _beside_second("Its backhaul", *sizes_mb, "MB", target=5)


def _beside_second(what, ours, theirs, unit, target):
    values, times = (f"{ours:.3g} {unit}", f"{SECOND}: {theirs:.3g} {unit}"), theirs / ours
    what = f"{what}, 19 × 8, N = 64, rank 3"
    return Row(what, *values, f"{times:.1f} × less", f"{target} ×", times >= target)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(report({row.__name__: row(Path(scratch)) for row in (one_bs, rank_three)}))
