"""Readings with fading that lingers, in `simulate` at 20 ms, with nothing told to the nodes.

`python -m benchmarks.fading [SEEDS] [FILE ...]`. Each run goes on for half as long again as it
took to its verdict.

`python -m benchmarks.fading --socket [FILE ...]` runs real processes in real time instead, once,
with 1 dB of fading that lasts 100 ms.
"""

import math
import sys
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from benchmarks.networks import DELAY_MS
from benchmarks.noise import follow_step_s, true_errors_db
from benchmarks.socket_air import socket_air
from benchmarks.targets import Verdict, conclude, require
from cellbeam import solve
from cellbeam.loading import load_scenario
from cellbeam.scenarios.settings import Settings
from testbed.runners.simulator import Simulation

NOISES_DB, COHERENCES_S, MOST_COHERENCES = (1, 3), (0.01, 0.1, 1.0), 200


class Run(NamedTuple):
    coherences: float  # to the verdict
    kept: float  # the share of the time after it, with that verdict
    error_db: float  # the worst user's mean, on the true channels
    peak_db: float  # of the total power, over the need
    is_covered: bool  # by the accuracy that a blind monitor states


def faded(scenario, seed, noise_db, coherence_s, **settings):
    faults = {"measurement_noise_db": noise_db, "measurement_coherence_s": coherence_s}
    settings = Settings(delay_ms=DELAY_MS, blind=True, **faults, **settings)
    return Simulation(replace(scenario, settings=settings), seed)


def watch_total_w(network):
    sent_w, totals_w = {}, []

    def watch(sender, receiver, _):
        if receiver is None:
            sent_w[sender] = network.hosts[sender].node.power.on_air.power_w.sum()
            totals_w.append(sum(sent_w.values()))

    network.taps.append(watch)
    return totals_w


def run(scenario, seed, noise_db, coherence_s):
    network, problem = faded(scenario, seed, noise_db, coherence_s), scenario.problem
    totals_w = watch_total_w(network)
    outcome = network.run(MOST_COHERENCES * coherence_s)
    stated_db, first_db = outcome.sinr_accuracy_db or 0, true_errors_db(network, problem)[0]
    statuses, errors_db = [outcome.result.status], []
    for time_s in np.linspace(1, 1.5, 50) * network.now_s:
        network.run_until(time_s)
        statuses.append(network.monitor.assessment.result.status)
        errors_db.append(true_errors_db(network, problem)[0])
    require("infeasible" not in statuses, "a feasible network was called infeasible")
    return Run(
        outcome.elapsed_s / coherence_s if statuses[0] == "feasible" else math.inf,
        statuses.count("feasible") / len(statuses),
        np.abs(np.mean(errors_db, axis=0)).max(),
        10 * math.log10(max(totals_w) / solve(problem).total_power_w),
        np.abs(first_db).max() <= stated_db,
    )


def step_s(scenario, seed):
    network = faded(scenario, seed, 1, 0.1)
    network.run(MOST_COHERENCES * 0.1)
    return follow_step_s(network, scenario.problem, 6.0 if seed % 2 else -6.0, 1.0, 3.0)


def through_sockets(names, noise_db=1, coherence_s=0.1):
    for name in names or ["hex7"]:
        scenario = load_scenario(name)
        with socket_air(scenario, noise_db, coherence_s) as air:
            while air.now_s < MOST_COHERENCES * coherence_s and air.status != "feasible":
                air.read()
            verdict_s = air.now_s if air.status == "feasible" else math.inf
            end_s, statuses, errors_db = air.now_s + 10, [], []
            while air.now_s < end_s:
                errors_db.append(air.read())
                statuses.append(air.status)
            peak_db = 10 * math.log10(air.peak_w / solve(scenario.problem).total_power_w)
            steps_s = {db: socket_step_s(air, scenario.problem, db) for db in (6, -6)}
            print(f"`{name}`: {air.readings / air.now_s:.0f} readings a second", flush=True)
        require("infeasible" not in statuses, "a feasible network was called infeasible")
        kept = statuses.count("feasible") / len(statuses)
        error_db = np.abs(np.mean(errors_db, axis=0)).max()
        what, most_s = f"`{name}`, by socket", MOST_COHERENCES * coherence_s
        yield Verdict(
            f"{what}, verdict", f"{verdict_s:.1f} s", f"{most_s:g} s", verdict_s <= most_s
        )
        yield Verdict(f"{what}, kept", f"{kept:.1%}", "95 %", kept >= 0.95)
        yield Verdict(f"{what}, error", f"{error_db:.2f} dB", "0.5 dB", error_db <= 0.5)
        yield Verdict(f"{what}, peak", f"{peak_db:.1f} dB", "6 dB", peak_db <= 6)
        for db, time_s in steps_s.items():
            yield Verdict(f"{what}, a step of {db:+} dB", f"{time_s:.2f} s", "2 s", time_s <= 2)


def socket_step_s(air, problem, step_db):
    """User 0's own link changes, and its matrices do not. Until all stay within 1 dB of target."""
    air.links[problem.serving_bs[0], 0] *= 10 ** (step_db / 10)
    began_s = last_off_s = air.now_s
    while air.now_s < began_s + 4:
        if np.abs(air.read()).max() > 1:
            last_off_s = air.now_s
    return math.inf if last_off_s == air.now_s else last_off_s - began_s


def main(words):
    seeds = range(int(words.pop(0)) if words and words[0].isdigit() else 20)
    print(
        "| Network | Fading (dB) | Lasts (s) | Coherence times to `feasible`, median | Worst "
        "| Kept | Worst mean SINR error (dB) | Peak power (dB) | Covered |\n" + "|---" * 9 + "|"
    )
    for name in words or ["hex7"]:
        scenario = load_scenario(name)
        for noise_db, coherence_s in product(NOISES_DB, COHERENCES_S):
            runs = [run(scenario, seed, noise_db, coherence_s) for seed in seeds]
            found = Run(*map(np.array, zip(*runs, strict=True)))
            worst, kept, covered = (
                found.coherences.max(),
                found.kept.mean(),
                found.is_covered.mean(),
            )
            error_db, peak_db = found.error_db.max(), found.peak_db.max()
            print(
                f"| `{name}` | {noise_db} | {coherence_s:g} | {np.median(found.coherences):.0f} "
                f"| {worst:.0f} | {kept:.1%} | {error_db:.2f} | {peak_db:.1f} | {covered:.0%} |",
                flush=True,
            )
            what = f"`{name}`, {noise_db} dB for {coherence_s:g} s"
            yield Verdict(f"{what}, verdict", f"{worst:.0f}", "200", worst <= MOST_COHERENCES)
            yield Verdict(f"{what}, kept", f"{kept:.1%}", "95 %", kept >= 0.95)
            yield Verdict(f"{what}, error", f"{error_db:.2f} dB", "0.5 dB", error_db <= 0.5)
            yield Verdict(f"{what}, peak", f"{peak_db:.1f} dB", "6 dB", peak_db <= 6)
            yield Verdict(f"{what}, covered", f"{covered:.0%}", "90 %", covered >= 0.9)
        times_s = sorted(step_s(scenario, seed) for seed in seeds)
        measured = f"median {np.median(times_s):.2f} s, worst {times_s[-1]:.2f} s"
        print(
            f"`{name}`, a step of 6 dB: {measured}; {sum(t > 2 for t in times_s)} late", flush=True
        )
        yield Verdict(f"`{name}`, a step of 6 dB", measured, "2 s", times_s[-1] <= 2)


if __name__ == "__main__":
    by_socket = sys.argv[1:2] == ["--socket"]
    sys.exit(conclude(through_sockets(sys.argv[2:]) if by_socket else main(sys.argv[1:])))
