"""Binding caps with estimated or partly reported channels, in `simulate` at 20 ms.

`python -m benchmarks.inexact [DROPS] [FILE ...] [clean|rough]`. The drops are those of
`coordination`, with 1 to 5 caps binding in turn. Files are added to them. One is left out if a
central solver, given the same matrices and exact measurements, cannot meet its targets either.
"""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import compress, count, product, repeat
from typing import NamedTuple

import numpy as np

from benchmarks.coordination import capped_drop, first
from benchmarks.networks import BACKHAULS, DELAY_MS, simulation
from benchmarks.targets import Verdict, conclude, require
from cellbeam import load, solve
from cellbeam.arrays import to_db, traces
from cellbeam.maths.network_gains import network_gains
from cellbeam.problem import derived
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings

DROP_COUNT, MOST_MEDIAN, MOST_WORST = 20, 40, 120
MOST_ERROR_DB = {0: 0.1, 1: 0.3}  # by the measurement noise in dB
VIEWS = {
    "64 pilots": {"pilots": 64},
    "256 pilots": {"pilots": 256},
    "25 dB threshold": {"report_threshold_db": 25},
}


class Run(NamedTuple):
    delays: float  # inf unless the targets are met
    error_db: float  # of the worst user, on the true channels


def as_reported(problem, settings):
    """The problem with the matrices that its users report in a simulation."""
    network = simulation(Scenario(problem, Settings()), **settings)
    network.run(0.0)
    threshold_db = network.settings.report_threshold_db
    matrices = np.zeros_like(problem.R)
    for node in (host.node for host in network.hosts.values() if host.node.role == "users"):
        matrices[:, list(node.users)] = node._estimates().dense()
    if threshold_db is not None:
        gains = traces(matrices)
        own = gains[problem.serving_bs, range(problem.user_count)]
        matrices[gains < own * 10 ** (-threshold_db / 10)] = 0
    return derived(problem, R=matrices)


def heard(problem, design):
    """Each user's own gain, and its interference and noise."""
    gains = network_gains(problem.links, problem.serving_bs, design.beams)
    return (
        gains.diagonal(),
        gains @ design.power_w - gains.diagonal() * design.power_w + problem.noise_w,
    )


def is_met_centrally(truth, settings):
    """The peer: solve, measure exactly, correct and repeat, with max-min while nothing fits."""
    model = reported = as_reported(truth, settings)
    for _ in range(30):
        design = solve(model, conflict=False, tol=1e-6)
        if not (fits := design.status in ("optimal", "feasible")):
            design = solve(model, objective="max-min")
        (gain, heard_w), (expected_gain, expected_w) = heard(truth, design), heard(reported, design)
        if (
            fits
            and np.abs(to_db(design.power_w * gain / heard_w) - truth.sinr_target_db).max() < 0.01
        ):
            return True
        extra_w = np.maximum(heard_w - expected_w, 0)
        factors_db = to_db(expected_gain / gain * heard_w / (expected_w + extra_w))
        targets_db = truth.sinr_target_db + factors_db
        model = derived(reported, noise_w=truth.noise_w + extra_w, sinr_target_db=targets_db)
    return False


def run(problem, settings, most_delays):
    network = simulation(Scenario(problem, Settings()), **settings)

    def watch(sender, receiver, _):
        if receiver is None:
            sent_w = sum(network.hosts[sender].node.power.on_air.power_w)
            require(sent_w <= problem.max_power_w[int(sender[2:])], "a cap was exceeded")

    network.taps.append(watch)
    outcome = network.run(most_delays * DELAY_MS / 1000)
    result, is_met = outcome.result, outcome.result.status in ("optimal", "feasible")
    require(result.status != "infeasible", "a feasible network was called infeasible")
    gain, heard_w = heard(problem, result)
    error_db = float(np.abs(to_db(result.power_w * gain / heard_w) - problem.sinr_target_db).max())
    if not is_met:
        print(f"{result.status}, {error_db:.3f} dB out: {settings}", file=sys.stderr)
    return Run(outcome.elapsed_s * 1000 / DELAY_MS if is_met else math.inf, error_db)


def main():
    words = sys.argv[1:]
    drop_count = next((int(word) for word in words if word.isdigit()), DROP_COUNT)
    problems = first(drop_count, (capped_drop(seed, 1 + seed % 5) for seed in count()))
    problems += [load(word) for word in words if not (word.isdigit() or word in BACKHAULS)]
    backhauls = [word for word in words if word in BACKHAULS] or BACKHAULS
    print(
        "| Backhaul | Matrices | Noise (dB) | Monitor | Delays, median | Worst "
        "| Worst user (dB) | Left out |\n" + "|---" * 8 + "|"
    )
    with ProcessPoolExecutor() as pool:
        counted = {
            view: list(compress(problems, pool.map(is_met_centrally, problems, repeat(settings))))
            for view, settings in VIEWS.items()
        }
        for backhaul, view, noise_db, blind in product(backhauls, VIEWS, (0, 1), (False, True)):
            impairment, patience = BACKHAULS[backhaul]
            settings = VIEWS[view] | impairment | {"measurement_noise_db": noise_db, "blind": blind}
            jobs = [pool.submit(run, p, settings, patience * MOST_WORST) for p in counted[view]]
            runs = [job.result() for job in jobs]
            delays, errors_db = np.array(runs).T
            median, worst, most_db = np.median(delays), delays.max(), MOST_ERROR_DB[noise_db]
            kind = f"{backhaul} | {view} | {noise_db} | {'blind' if blind else 'sighted'}"
            print(
                f"| {kind} | {median:.1f} | {worst:.1f} | {errors_db.max():.2f} "
                f"| {len(problems) - len(runs)} of {len(problems)} |",
                flush=True,
            )
            yield Verdict(
                kind.replace(" |", ","),
                f"median {median:.1f}, worst {worst:.1f}, within {errors_db.max():.2f} dB",
                f"{patience * MOST_MEDIAN}, {patience * MOST_WORST}, {most_db} dB",
                median <= patience * MOST_MEDIAN
                and worst <= patience * MOST_WORST
                and errors_db.max() <= most_db,
            )


if __name__ == "__main__":
    sys.exit(conclude(main()))
