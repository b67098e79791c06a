"""The choice of each user's BS: against exhaustive search, at a large size, and in the network."""

import sys
import tempfile
import time
from collections import Counter
from itertools import product
from pathlib import Path

from benchmarks.large import grid
from benchmarks.networks import DELAY_MS
from benchmarks.targets import Row, report, require
from cellbeam import load, solve
from cellbeam.problem import derived
from tests.helpers.associations import agrees_with_search, small_network
from tests.helpers.reference import SHARED
from tests.helpers.simulations import simulation_of, watch_air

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


def network():
    """On the reference cases. A cap of 20 W makes `etoile` at 3 dB infeasible, so it has none."""
    names = "etoile", "textbook-16x3", "uma21", "textbook-4x4-overloaded"
    paths = {name: SHARED / "field" / f"{name}.npz" for name in names}
    problems = {name: load(path) for name, path in paths.items() if path.exists()}
    if "etoile" in problems:
        problems["etoile at 3 dB"] = derived(problems["etoile"].with_targets(3), max_power_w=None)
    for (name, problem), (loss, most) in product(problems.items(), ((0, 25), (0.2, 80))):
        simulation = simulation_of(problem, delay_ms=DELAY_MS, loss=loss, association="best")
        air, outcome = watch_air(simulation), simulation.run(10)
        least_w, result = solve(problem, association="best").total_power_w, outcome.result
        require(result.status == "optimal", f"{name} is {result.status}")
        require(abs(result.total_power_w / least_w - 1) < 2e-4, f"{name} has another optimum")
        delays, moves = outcome.elapsed_s * 1e3 / DELAY_MS, _most_handovers(air)
        simulation.run_until(simulation.now_s + 1)
        require(_most_handovers(air) == moves, f"{name} has a handover after its verdict")
        ours, is_met = f"{delays:.0f} delays, {moves} handovers", delays <= most and moves <= 2
        yield Row(f"`simulate`, {name}, {loss:.0%} loss", ours, "", "", f"{most}, 2", is_met)


def overloaded_network():
    for name in LEAST_MARGINS_DB:
        if not (path := SHARED / "field" / f"{name}.toml").exists():
            continue
        problem, settings = load(path), {"delay_ms": DELAY_MS, "association": "best"}
        outcome = simulation_of(problem, objective="max-min", **settings).run(60)
        best_db = solve(problem, objective="max-min", association="best").target_margin_db
        ours_db, delays = outcome.result.target_margin_db, outcome.elapsed_s * 1e3 / DELAY_MS
        is_met = outcome.result.status in ("optimal", "feasible") and ours_db >= best_db - 0.5
        ours = f"{ours_db:.2f} dB in {delays:.0f} delays"
        yield Row(f"`simulate`, max-min, {name}", ours, "", "", f"{best_db - 0.5:.2f} dB", is_met)
        best, given = (
            simulation_of(problem, admit=True, **settings | {"association": each}).run(60).result
            for each in ("best", "given")
        )
        counts = [int(each.admitted.sum()) for each in (best, given)]
        is_met = best.status in ("optimal", "feasible") and counts[0] >= counts[1]
        yield Row(f"`simulate`, admitted, {name}", *map(str, counts), "", "No fewer", is_met)


def _most_handovers(air):
    served, arrivals = {}, Counter()
    for _, name, on_air in air:
        arrivals.update({*on_air.users} - {*served.get(name, ())})
        served[name] = on_air.users
    return max(arrivals.values()) - 1


def _cpu_s(problem, association):
    started_s = time.process_time()
    if (status := solve(problem, association=association).status) != "optimal":
        raise RuntimeError(f"{association} gave {status}")
    return time.process_time() - started_s


if __name__ == "__main__":
    rows = exhaustive, overloaded, many_cells, network, overloaded_network
    sys.exit(report({row.__name__: row() for row in rows}, "As given"))
