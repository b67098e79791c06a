"""`cellbeam sweep` on one core and on two, and with ten times the drops."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.large import Cost
from benchmarks.targets import Row, report
from tests.helpers.commands import command


def swept(drops, cores):
    """The time of the whole command, and the peak memory of its largest process."""
    with tempfile.TemporaryDirectory() as folder:
        vary = "--vary", "sinr_target_db=-10,-5,0,5,10"
        words = command("cellbeam", "sweep", "hex7", *vary, "--drops", drops, "--out", "t.csv")
        chosen, started_s = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
        with subprocess.Popen(
            words,
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        ) as child:
            usage = os.wait4(child.pid, 0)[2]
        time_s = time.perf_counter() - started_s
        if Path(folder, "t.csv").read_bytes().count(b"\n") != 5 * drops + 1:
            raise RuntimeError("the sweep did not finish")
    return Cost(time_s, usage.ru_maxrss / 1024, {})


def rows():
    two, one = swept(1000, 2), swept(1000, 1)
    times = one.time_s / two.time_s
    what, is_met = "`hex7`, 5 targets × 1,000 drops, two cores", two.time_s < 30 and times >= 1.7
    yield Row(what, str(two), f"One core: {one}", f"{times:.2f} × faster", "30 s, 1.7 ×", is_met)
    more = swept(10_000, 2)
    growth = more.peak_mib / two.peak_mib
    yield Row("10,000 drops", str(more), "", f"{growth:.2f} × the memory", "1.05 ×", growth < 1.05)


if __name__ == "__main__":
    sys.exit(report({"rows": rows()}))
