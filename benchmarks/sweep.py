"""`cellbeam sweep` on one core and on two, with ten times the drops, and beside a release."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.large import Cost
from benchmarks.targets import Row, report, require
from tests.helpers.commands import command
from tests.helpers.release import SECOND, released_environment

FIVE_TARGETS = "--vary", "sinr_target_db=-10,-5,0,5,10"
KEPT = tempfile.TemporaryDirectory()


def swept(drops, cores, vary=FIVE_TARGETS, release=None):
    """The time of the whole command, and the peak memory of its largest process."""
    with tempfile.TemporaryDirectory() as folder:
        words = command("cellbeam", "sweep", "hex7", *vary, "--drops", drops, "--out", "t.csv")
        environment = released_environment(release) if release else None
        chosen, started_s = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
        with subprocess.Popen(
            words,
            cwd=folder,
            env=environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        ) as child:
            usage = os.wait4(child.pid, 0)[2]
        time_s = time.perf_counter() - started_s
        path = Path(folder, "t.csv").rename(Path(KEPT.name, f"{drops}-{len(vary)}-{release}.csv"))
    if path.read_bytes().count(b"\n") != (5 if vary else 1) * drops + 1:
        raise RuntimeError("the sweep did not finish")
    return Cost(time_s, usage.ru_maxrss / 1024, {"path": path})


def beside_release(what, ours, theirs):
    """The tables are read a row at a time, since a child's peak memory starts from this one's."""
    with ours.result["path"].open() as new, theirs.result["path"].open() as old:
        gaps = [_gaps(*pair) for pair in zip(*map(csv.DictReader, (new, old)), strict=True)]
    power_gap, margin_gap_db = map(max, zip(*gaps, strict=True))
    times = theirs.time_s / ours.time_s
    ratio = f"{times:.1f} × faster; powers within {power_gap:.0e}, margins {margin_gap_db:.0e} dB"
    is_met = times >= 3 and power_gap <= 1e-8
    return Row(what, str(ours), f"{SECOND}: {theirs}", ratio, "3 ×, 1e-8", is_met)


def _gaps(new, old):
    if new["status"] != old["status"]:
        require(old["status"] == "feasible" and new["status"] == "optimal", f"{new} was {old}")
    if new["status"] == "not_converged":  # at the very limit, neither has an answer
        return 0.0, 0.0
    if new["status"] == "infeasible":
        return 0.0, abs(float(new["target_margin_db"]) - float(old["target_margin_db"]))
    gap = abs(float(new["total_power_w"]) / float(old["total_power_w"]) - 1)
    require(gap <= 1e-8 or old["status"] != "optimal", f"{new} differs from a certified optimum")
    return gap, 0.0


def rows():
    two, one = swept(1000, 2), swept(1000, 1)
    times = one.time_s / two.time_s
    what, is_met = "`hex7`, 5 targets × 1,000 drops, two cores", two.time_s < 30 and times >= 1.7
    yield Row(what, str(two), f"One core: {one}", f"{times:.2f} × faster", "30 s, 1.7 ×", is_met)
    more = swept(10_000, 2)
    growth = more.peak_mib / two.peak_mib
    yield Row("10,000 drops", str(more), "", f"{growth:.2f} × the memory", "1.05 ×", growth < 1.05)
    yield beside_release("The same", more, swept(10_000, 2, release=SECOND))
    alone = (swept(10_000, 2, (), release) for release in (None, SECOND))
    yield beside_release("10,000 drops at 0 dB alone", *alone)


if __name__ == "__main__":
    sys.exit(report({"rows": rows()}))
