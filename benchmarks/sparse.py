"""Caps and admission in large sparse networks, in `simulate` at 20 ms.

`python -m benchmarks.sparse [CELLS[xDROPS] ...] [capped|overloaded] [clean|rough]`. Each network
has 2 users a cell at 0 dB, 8 antennas and a link floor of 18 dB.
"""

import gc
import math
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice, product
from typing import NamedTuple

import numpy as np

from benchmarks.networks import BACKHAULS, DELAY_MS, hexagonal_drop, simulation
from benchmarks.targets import Verdict, conclude, require
from cellbeam import solve
from cellbeam.certificate.bounds import bs_power_w
from cellbeam.engine.point import Point
from cellbeam.problem import derived
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from cellbeam.solver.newton import descend, first_design
from cellbeam.solver.uplink import Uplink

SIZES = "61x20", "169x20", "1000x3"
PRICE, CAPPED_SHARE, OVER_SHARE = 4.0, 0.05, 5 / 61
MOST_DELAYS = {"capped": 40, "overloaded": 150}
MIN_ADMITTED_SHARE, MOST_GROWTH, MOST_BYTES = 0.98, 0.5, 5e6


class Run(NamedTuple):
    delays: float  # inf unless `optimal`
    median_bytes: float  # of a BS
    most_bytes: int
    median_cpu_s: float
    admitted: int
    central_admitted: int


def sparse_drop(seed, cells, kind, capped_share=CAPPED_SHARE):
    """None if this seed is infeasible even with no caps.

    `capped`: the busiest BSs are capped at what they use when a watt there costs 4.
    `overloaded`: all have one cap, which the busiest would pass.
    """
    problem = hexagonal_drop(seed, cells, 2, 8, 0, link_floor_db=18).problem
    if (free := solve(problem, conflict=False)).status != "optimal":
        return None
    free_w = bs_power_w(problem, free.power_w)
    busiest = np.argsort(-free_w)
    if kind == "overloaded":
        over = round(OVER_SHARE * cells)
        return derived(
            problem, max_power_w=np.full(cells, free_w[busiest[over - 1 : over + 1]].mean())
        )
    prices = np.ones(cells)
    prices[busiest[: round(capped_share * cells)]] = PRICE
    uplink = Uplink(problem, prices)
    design = descend(uplink, first_design(uplink), 1e-12)
    priced_w = bs_power_w(
        problem, Point(uplink.fixed(design.beams, design.gains), design.duals).power_w
    )
    return derived(problem, max_power_w=np.where(prices > 1, priced_w, np.inf))


def drops(cells, kind, drop_count):
    return islice(filter(None, (sparse_drop(seed, cells, kind) for seed in count())), drop_count)


def timed(station, spent_s):
    for name in ("tick", "receive") if station.role == "bs" else ():

        def method(*arguments, untimed=getattr(station, name)):  # noqa: B008
            started_s = time.process_time()
            result = untimed(*arguments)
            spent_s[station.name] = spent_s.get(station.name, 0) + time.process_time() - started_s
            return result

        setattr(station, name, method)
    return station


def run(problem, kind, backhaul):
    # The collector's passes over every node would be charged to the one that was running.
    gc.set_threshold(100_000, 50, 1000)
    admit, (impairment, patience), spent_s = kind == "overloaded", BACKHAULS[backhaul], {}
    network = simulation(Scenario(problem, Settings()), admit=admit, **impairment)
    build = network._build
    network._build = lambda name, given: timed(build(name, given), spent_s)

    def watch(sender, receiver, _):
        if receiver is None:
            sent_w = sum(network.hosts[sender].node.power.on_air.power_w)
            require(sent_w <= problem.max_power_w[int(sender[2:])], "a cap was exceeded")

    network.taps.append(watch)
    outcome = network.run(2 * patience * MOST_DELAYS[kind] * DELAY_MS / 1000)
    stations = [host.node for host in network.hosts.values() if host.node.role == "bs"]
    sent, result = [station.backhaul_bytes for station in stations], outcome.result
    found = Run(
        outcome.elapsed_s * 1000 / DELAY_MS if result.status == "optimal" else math.inf,
        float(np.median(sent)),
        max(sent),
        float(np.median([spent_s[station.name] for station in stations])),
        int(result.admitted.sum()),
        int(solve(problem, admit=True).admitted.sum()) if admit else problem.user_count,
    )
    print(problem.bs_count, kind, backhaul, result.status, found, file=sys.stderr, flush=True)
    return found


def verdicts(name, figures, most_delays):
    median, served = np.median(figures.delays), figures.admitted.sum()
    least = math.ceil(MIN_ADMITTED_SHARE * figures.central_admitted.sum())
    most_mb = figures.most_bytes.max() / 1e6
    yield Verdict(
        f"{name}, delays", f"median {median:.1f}", str(most_delays), median <= most_delays
    )
    yield Verdict(f"{name}, users", str(served), str(least), served >= least)
    yield Verdict(f"{name}, busiest BS", f"{most_mb:.1f} MB", "5 MB", most_mb <= MOST_BYTES / 1e6)


def main():
    words = sys.argv[1:]
    sizes = [word for word in words if word[0].isdigit()] or SIZES
    kinds, backhauls = (
        [w for w in words if w in known] or known for known in (MOST_DELAYS, BACKHAULS)
    )
    print(
        "| Network | Drops | Delays, median | Worst | Users served, of `solve`'s "
        "| Median BS (MB) | Busiest (MB) | Median BS's CPU (ms) |\n" + "|---" * 8 + "|"
    )
    with ProcessPoolExecutor() as pool:
        for kind, backhaul in product(kinds, backhauls):
            loads = {}
            for cells, drop_count, *_ in (map(int, f"{size}x3".split("x")) for size in sizes):
                jobs = [pool.submit(run, p, kind, backhaul) for p in drops(cells, kind, drop_count)]
                figures = Run(*map(np.array, zip(*(job.result() for job in jobs), strict=True)))
                loads[cells] = np.median([figures.median_bytes, figures.median_cpu_s], axis=1)
                name = f"{cells} cells, {kind}, {backhaul}"
                print(
                    f"| {name} | {drop_count} | {np.median(figures.delays):.1f} "
                    f"| {figures.delays.max():.1f} "
                    f"| {figures.admitted.sum()} of {figures.central_admitted.sum()} "
                    f"| {loads[cells][0] / 1e6:.2f} | {figures.most_bytes.max() / 1e6:.2f} "
                    f"| {1e3 * loads[cells][1]:.0f} |",
                    flush=True,
                )
                yield from verdicts(name, figures, BACKHAULS[backhaul][1] * MOST_DELAYS[kind])
            if loads.keys() >= {169, 1000}:
                growth = loads[1000] / loads[169] - 1
                measured = f"bytes {growth[0]:+.0%}, CPU {growth[1]:+.0%}"
                what = f"169 to 1,000 cells, {kind}, {backhaul}"
                yield Verdict(what, measured, "under 50 %", growth.max() < MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(conclude(main()))
