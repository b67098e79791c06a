"""The choice of each user's BS: against exhaustive search, and its cost in a large network."""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks.large import grid
from benchmarks.targets import Row, report
from cellbeam import load, solve
from tests.helpers.associations import agrees_with_search, small_network
from tests.helpers.reference import SHARED

NETWORKS = 500
LEAST_MARGINS_DB = {"etoile-overloaded": -2.2, "textbook-16x3-overloaded": -2.7}


def exhaustive():
    for seed in range(NETWORKS):
        if not agrees_with_search(small_network(seed, unequal=seed % 2, restricted=seed // 2 % 2)):
            raise RuntimeError(f"seed {seed}: exhaustive search finds another answer")
    yield Row("Small networks that equal exhaustive search", str(NETWORKS), "", "", "All", True)


def overloaded():
    """The reference cases, where they are present."""
    for name, least_db in LEAST_MARGINS_DB.items():
        if not (path := SHARED / "field" / f"{name}.toml").exists():
            continue
        fair = solve(problem := load(path), objective="max-min", association="best")
        margins = (f"{db:.2f} dB" for db in (fair.target_margin_db, fair.given_margin_db))
        is_met = fair.target_margin_db >= least_db
        yield Row(f"Max-min, {name}", *margins, "", f"{least_db} dB", is_met)
        best, given = (
            solve(problem, admit=True, association=each).admitted.sum()
            for each in ("best", "given")
        )
        yield Row(f"Admitted, {name}", str(best), str(given), "", "No fewer", bool(best >= given))


def many_cells():
    for name, shadowing in (("", ""), (", shadowed", ", shadowing_db = 6")):
        with tempfile.TemporaryDirectory() as folder:
            channel = f"antennas = 8, link_floor_db = 25{shadowing}"
            problem = load(grid(Path(folder), 1000, 8, channel))
        pairs = [[_cpu_s(problem, each) for each in ("best", "given")] for _ in range(2)]
        best_s, given_s = map(min, zip(*pairs, strict=True))
        times = f"{best_s:.2f} s", f"{given_s:.2f} s", f"{best_s / given_s:.1f} ×"
        yield Row(f"`solve`, 1,000 × 8, N = 8{name}", *times, "3 ×", best_s <= 3 * given_s)


def _cpu_s(problem, association):
    started_s = time.process_time()
    if (status := solve(problem, association=association).status) != "optimal":
        raise RuntimeError(f"{association} gave {status}")
    return time.process_time() - started_s


if __name__ == "__main__":
    rows = exhaustive, overloaded, many_cells
    sys.exit(report({row.__name__: row() for row in rows}, "As given"))
