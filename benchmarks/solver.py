"""The central solver and the cell update, each beside its peer, by CPU time on one thread.

`python -m benchmarks.solver [ROW ...]` measures the rows named, or else all. It exits with 1 if a
target is missed. Every answer is checked against the certified optimum.
"""

import os
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, product

# BLAS reads this as numpy loads. Its idle threads would spin, and count as CPU time.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from benchmarks.plain_solver import plain_total_power_w
from benchmarks.targets import Row, report
from cellbeam.maths.cell import Cell
from cellbeam.maths.gains import weighted_sum
from cellbeam.problem import Problem
from cellbeam.result import Result
from cellbeam.scenarios import layouts
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.solver.central import solve
from tests.helpers.release import released_modules

TOL = 1e-8
# A conic solver's tolerance bounds its residuals, and its error can be a few times larger.
PEER_ERROR = 10 * TOL


def beside_cvxpy() -> Iterator[Row]:
    from benchmarks.sdp_peer import FORMS, SOLVERS, timed_sdp

    problem, best = _drop(19, 4, 8, -3)
    what = "`solve`, 19 × 4, N = 8, −3 dB"
    accurate = []
    for solver, form in product(SOLVERS, FORMS):
        # Before and after the peer, so that both see the same load on the machine.
        ours = partial(solve, problem, tol=TOL)
        before_s = _cpu_s(ours, 50)
        total_w, all_s, solver_s = timed_sdp(problem, solver, form, TOL)
        ours_s = (before_s + _cpu_s(ours, 50)) / 2
        error = abs(total_w / best.total_power_w - 1)
        peer = f"CVXPY, {solver}, {form}: {all_s:.3g} s, error {error:.0e}"
        ratio = f"{all_s / ours_s:.0f} × faster; {solver_s / ours_s:.0f} × the solver alone"
        yield Row(what, _ms(ours_s), f"{peer}; solver alone {solver_s:.3g} s", ratio)
        if error <= PEER_ERROR:
            accurate.append((all_s, ours_s))
    if not accurate:
        raise RuntimeError("no peer reached the certified optimum")
    fastest_s, ours_s = min(accurate)
    times = fastest_s / ours_s
    peer = f"The fastest within {PEER_ERROR:g}: {fastest_s:.3g} s"
    yield Row(what, _ms(ours_s), peer, f"{times:.0f} × faster", "400 ×", times >= 400)


def small() -> Iterator[Row]:
    (old,) = released_modules("cellbeam")
    for cells, users in ((7, 2), (19, 4)):
        problem, best = _drop(cells, users, 8, -3)
        what = f"`solve`, {cells} × {users}, N = 8, −3 dB"
        yield _beside_plain(what, problem, best, target=1, repeats=50)
        theirs = partial(old.solve, old.Problem(problem.R, problem.serving_bs, -3, 1e-12))
        pairs = [(_cpu_s(partial(solve, problem), 3), _cpu_s(theirs, 3)) for _ in range(100)]
        ours_s, peer_s = np.median(pairs, axis=0)
        yield Row(
            what, _ms(ours_s), f"The release: {_ms(peer_s)}", f"{peer_s / ours_s:.2f} × as fast"
        )


def many_cells() -> Iterator[Row]:
    problem, best = _drop(127, 8, 8, -10)
    what = "`solve`, 127 × 8, N = 8, −10 dB"
    yield _beside_plain(what, problem, best, target=3, repeats=5)
    tracemalloc.start()
    solve(problem, tol=TOL)
    extra_mib, input_mib = tracemalloc.get_traced_memory()[1] / 2**20, problem.R.nbytes / 2**20
    tracemalloc.stop()
    times = 1 + extra_mib / input_mib
    ours, peer = f"{input_mib + extra_mib:.0f} MiB", f"The input: {input_mib:.0f} MiB"
    yield Row(
        "Peak memory of 127 × 8, with the input", ours, peer, f"{times:.2f} ×", "3 ×", times < 3
    )


def many_antennas() -> Iterator[Row]:
    problem, best = _drop(19, 8, 64, 0)
    yield _beside_plain("`solve`, 19 × 8, N = 64, 0 dB", problem, best, target=10, repeats=1)


def cell_update() -> Iterator[Row]:
    """Each cell in turn, warm from the optimum, after its neighbours' duals move by up to 5 %."""
    problem, best = _drop(19, 4, 8, -3)
    rng = np.random.default_rng(0)
    ours_s, peers_s = [], []
    for bs in list(range(problem.bs_count)) * 5:
        own = problem.serving_bs == bs
        cell = Cell(problem.R[bs, own], problem.sinr_target[own])
        foreign = np.where(own, 0.0, best.duals * rng.uniform(0.95, 1.05, problem.user_count))
        outside = np.eye(problem.antenna_count) + weighted_sum(foreign, problem.R[bs])
        update = partial(cell.solve, outside, 1e9 * cell.targets / cell.best_gains, best.beams[own])
        duals, _ = update()
        np.testing.assert_allclose(cell.paper_duals(outside, duals), duals, rtol=TOL)
        ours_s.append(_cpu_s(update, 20))
        peers_s.append(_cpu_s(partial(np.linalg.eigh, cell.correlations), 100))
    times = float(np.mean(ours_s) / np.mean(peers_s))
    ours, peer = _ms(statistics.mean(ours_s)), f"One `eigh`: {_ms(statistics.mean(peers_s))}"
    yield Row(
        "One cell update, 4 users, N = 8",
        ours,
        peer,
        f"{times:.1f} ×",
        "8 ×",
        times <= 8,
    )


def _beside_plain(what: str, problem: Problem, best: Result, target: int, repeats: int) -> Row:
    def plain() -> None:
        np.testing.assert_allclose(plain_total_power_w(problem, TOL), best.total_power_w, rtol=TOL)

    # In turns, so that both see the same load on the machine.
    pairs = [(_cpu_s(partial(solve, problem, tol=TOL), 2), _cpu_s(plain)) for _ in range(repeats)]
    ours_s, peer_s = np.median(pairs, axis=0)
    times = peer_s / ours_s
    peer = f"Plain baseline: {_ms(peer_s)}"
    return Row(
        what,
        _ms(ours_s),
        peer,
        f"{times:.1f} × faster",
        f"{target} ×",
        times >= target,
    )


def _drop(cells: int, users: int, antennas: int, target_db: float) -> tuple[Problem, Result]:
    """The first feasible drop on a hexagonal grid, counting seeds from 0, and its optimum."""
    stations_m = layouts.hexagonal(cells)
    seeds = count()
    while True:
        rng = np.random.default_rng(next(seeds))
        users_m, serving_bs = layouts.drop_users(stations_m, users, rng)
        links = ChannelModel(antennas=antennas).correlations(stations_m, users_m)
        problem = Problem(links, serving_bs, target_db, 1e-12)
        best = solve(problem, tol=TOL)
        if best.status == "optimal":
            return problem, best
        if best.status != "infeasible":
            raise RuntimeError(f"solve gave {best.status} for {problem}")


def _cpu_s(work: Callable[[], object], calls: int = 1) -> float:
    started_s = time.process_time()
    for _ in range(calls):
        work()
    return (time.process_time() - started_s) / calls


def _ms(time_s: float) -> str:
    return f"{time_s * 1e3:.3g} ms" if time_s < 1 else f"{time_s:.3g} s"


if __name__ == "__main__":
    rows = beside_cvxpy, small, many_cells, many_antennas, cell_update
    sys.exit(report({row.__name__: row() for row in rows}))
