"""Caps, admission and max-min in the network, over seeded drops, in `simulate` at 20 ms.

`python -m benchmarks.coordination [DROPS] [FILE ...] [rough]`. A file gets a row for each of the
three that applies to it. Delays and bytes are the same on any machine.
"""

import math
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice, repeat
from typing import NamedTuple

import numpy as np

from benchmarks.networks import BACKHAULS, DELAY_MS, hexagonal_drop, simulation
from benchmarks.targets import Verdict, conclude, require
from cellbeam import solve
from cellbeam.certificate.bounds import bs_power_w
from cellbeam.loading import load_scenario
from cellbeam.problem import derived
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings

DROP_COUNT = 30
MAX_DELAYS = 300
AFTERWARDS_S = 30.0  # in which a choice of users must stand
MIN_ADMITTED_SHARE = 0.98
MAX_MARGIN_ERROR_DB = 0.01


class Run(NamedTuple):
    delays: float  # inf unless `optimal`
    cpu_s: float
    backhaul_bytes: int
    fullest: float  # the highest power of any BS at any time, over its cap
    admitted: int
    central_admitted: int
    changes: int  # of who is on air, after the verdict
    margin_error_db: float


def capped_drop(seed, binding):
    """7 × 3 users at 3 dB, with caps of which exactly `binding` bind; None if this seed has none.

    The caps are the powers of the optimum under drawn prices, so that they can be met.
    """
    problem, rng = hexagonal_drop(seed, 7, 3, 16, 3).problem, np.random.default_rng(seed)
    prices = np.ones(problem.bs_count)
    prices[rng.choice(problem.bs_count, binding, replace=False)] = rng.uniform(1.5, 8, binding)
    priced = solve(derived(problem, R=problem.R / prices[:, None, None, None]))
    if priced.status != "optimal":
        return None
    power_w = bs_power_w(problem, priced.power_w) / prices
    slack = np.inf if seed % 2 else 2.0  # the other BSs have no cap, or a loose one
    capped = derived(problem, max_power_w=np.where(prices > 1, 1, slack) * power_w)
    return capped if solve(capped).status == "optimal" else None


def overloaded_drop(seed):
    """7 × 3 users with 8 antennas, at 5 to 10 dB with caps of 3 to 300 mW; None if all fit."""
    rng = np.random.default_rng(seed)
    problem = hexagonal_drop(seed, 7, 3, 8, rng.uniform(5, 10)).problem
    problem = derived(problem, max_power_w=np.full(7, 10 ** rng.uniform(-2.5, -0.5)))
    return problem if solve(problem).status == "infeasible" else None


def first(drop_count, drops):
    return list(islice(filter(None, drops), drop_count))


def run(problem, settings, impairment):
    network = simulation(Scenario(problem, Settings()), **settings, **impairment)
    loads, on_air = [0.0], set()

    def watch(sender, receiver, _):
        if receiver is None:
            sent = network.hosts[sender].node.power.on_air
            on_air.add((sender, sent.users))
            if problem.max_power_w is not None:
                loads.append(sent.power_w.sum() / problem.max_power_w[int(sender[2:])])

    network.taps.append(watch)
    started_s = time.process_time()
    outcome = network.run(MAX_DELAYS * DELAY_MS / 1000)
    cpu_s, result, changes = time.process_time() - started_s, outcome.result, 0
    central = solve(problem, **settings)
    if settings.get("admit"):
        on_air.clear()
        network.run_until(network.now_s + AFTERWARDS_S)
        changes = len(on_air) - problem.bs_count
    return Run(
        outcome.elapsed_s * 1000 / DELAY_MS if result.status == "optimal" else math.inf,
        cpu_s,
        outcome.backhaul["bytes"],
        max(loads),
        int(result.admitted.sum()),
        int(central.admitted.sum()),
        changes,
        (central.target_margin_db or 0) - (result.target_margin_db or 0),
    )


def row(name, runs, most_median, most_worst):
    """Prints it, and yields its verdicts."""
    figures = Run(*map(np.array, zip(*runs, strict=True)))
    median, worst = np.median(figures.delays), figures.delays.max()
    served, central = figures.admitted.sum(), figures.central_admitted.sum()
    error_db = np.abs(figures.margin_error_db).max()
    print(
        f"| {name} | {median:.1f} | {worst:.1f} | {np.median(figures.backhaul_bytes) / 1e6:.2f} "
        f"| {figures.cpu_s.max():.1f} | {served} of {central} | {error_db:.4f} |",
        flush=True,
    )
    require(figures.fullest.max() <= 1, f"{name}: a cap was exceeded")
    require(not figures.changes.any(), f"{name}: the choice of users changed after the verdict")
    yield Verdict(
        f"{name}, delays",
        f"median {median:.1f}, worst {worst:.1f}",
        f"{most_median}, {most_worst}",
        median <= most_median and worst <= most_worst,
    )
    least_served = central - 1 if len(runs) == 1 else math.ceil(MIN_ADMITTED_SHARE * central)
    yield Verdict(
        f"{name}, beside `solve`",
        f"{served} users, margin within {error_db:.4f} dB",
        f"{least_served}, {MAX_MARGIN_ERROR_DB} dB",
        served >= least_served and error_db <= MAX_MARGIN_ERROR_DB,
    )


def main():
    words = sys.argv[1:]
    drop_count = next((int(word) for word in words if word.isdigit()), DROP_COUNT)
    paths = [word for word in words if not (word.isdigit() or word in BACKHAULS)]
    impairment, patience = BACKHAULS["rough" if "rough" in words else "clean"]
    admit, max_min = {"admit": True}, {"objective": "max-min"}
    kinds = [
        (f"{n} caps binding", first(drop_count, (capped_drop(s, n) for s in count())), {}, 20, 60)
        for n in range(1, 6)
    ]
    overloaded = {"Overloaded": first(drop_count, map(overloaded_drop, count()))}
    for path in paths:
        problem = load_scenario(path).problem
        if solve(problem).status == "infeasible":
            overloaded[path] = [problem]
        else:
            kinds.append((path, [problem], {}, 20, 60))
    for name, problems in overloaded.items():
        kinds.append((f"{name}, `--admit`", problems, admit, 100, 100))
        if problems[0].max_power_w is not None:
            kinds.append((f"{name}, `max-min`", problems, max_min, 60, 60))
    print(
        "| Network | Delays, median | Worst | Backhaul (MB), median | CPU (s), worst "
        "| Users served, of `solve`'s | Margin short of `solve`'s (dB), worst |"
    )
    print("|---" * 7 + "|")
    with ProcessPoolExecutor() as pool:
        for name, problems, settings, *targets in kinds:
            runs = list(pool.map(run, problems, repeat(settings), repeat(impairment)))
            yield from row(name, runs, *(patience * most for most in targets))


if __name__ == "__main__":
    sys.exit(conclude(main()))
