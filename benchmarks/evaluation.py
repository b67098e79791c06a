"""Draws of the fading: their time, and their memory with a hundred times as many."""

import sys
import time
import tracemalloc

import cellbeam
from benchmarks.targets import Row, report
from tests.helpers.reference import SHARED


def cost(problem, design, draws):
    """CPU seconds, and the most MiB allocated at once. Tracing is slow, so it runs apart."""
    started_s = time.process_time()
    cellbeam.evaluate(problem, design.beams, design.power_w, draws=draws)
    time_s = time.process_time() - started_s
    tracemalloc.start()
    cellbeam.evaluate(problem, design.beams, design.power_w, draws=draws)
    peak_mib = tracemalloc.get_traced_memory()[1] / 1024**2
    tracemalloc.stop()
    return time_s, peak_mib


def rows():
    field = SHARED / "field" / "uma21.npz"
    name, source = ("uma21", field) if field.exists() else ("hex19", "hex19")
    problem = cellbeam.load(source)
    design = cellbeam.solve(problem)
    time_s, peak_mib = cost(problem, design, 10_000)
    ours = f"{time_s:.2f} s, {peak_mib:.1f} MiB"
    yield Row(f"10,000 draws of `{name}`", ours, "", "", "5 s", time_s < 5)
    time_s, more_mib = cost(problem, design, 1_000_000)
    ours, growth = f"{time_s:.1f} s, {more_mib:.1f} MiB", more_mib / peak_mib
    yield Row("1,000,000 draws", ours, "", f"{growth:.2f} × the memory", "1.05 ×", growth < 1.05)


if __name__ == "__main__":
    sys.exit(report({"rows": rows()}))
