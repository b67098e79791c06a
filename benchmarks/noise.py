"""1 dB of noise on each measurement, in `simulate` at 20 ms. Problem files get rows too."""

import math
import sys
from collections import Counter

import numpy as np

from benchmarks.networks import simulation
from benchmarks.targets import Verdict, conclude, require
from cellbeam import solve
from cellbeam.loading import load_scenario
from cellbeam.problem import derived

STEP_DB, FOLLOWED_DB = 3.0, 0.5
SETTLING_S, COUNTED_S = 10.0, 10.0


def true_errors_db(network, problem):
    """From what is on air, with no help from the monitor."""
    beams = np.zeros((problem.user_count, problem.antenna_count), dtype=complex)
    power_w = np.zeros(problem.user_count)
    for bs in range(problem.bs_count):
        sent = network.hosts[f"bs{bs}"].node.power.on_air
        beams[list(sent.users)], power_w[list(sent.users)] = sent.beams, sent.power_w
    links = problem.R[problem.serving_bs]
    received_w = np.einsum("vi,vuij,vj->uv", beams.conj(), links, beams).real * power_w
    signal_w = received_w.diagonal()
    sinr = signal_w / (received_w.sum(axis=1) - signal_w + problem.noise_w)
    return 10 * np.log10(sinr) - problem.sinr_target_db, power_w.sum()


def busiest_frames_per_s(network, counted_s=COUNTED_S):
    frames = Counter()
    network.taps.append(lambda sender, *_: frames.update([sender]))
    network.run_until(network.now_s + counted_s)
    return max(frames.values()) / counted_s


def follow_step_s(network, problem, step_db=STEP_DB, followed_db=FOLLOWED_DB, most_s=2):
    """User 0's own link changes, and only its measurements show it. Until all are on target."""
    links, bs = problem.R.copy(), problem.serving_bs[0]
    links[bs, 0] *= 10 ** (step_db / 10)
    stepped, node = derived(problem, R=links), network.hosts[f"users{bs}"].node
    node.fed.exact._true = stepped.with_users(list(node.users)).links
    node.fed._changed = True
    began_s = last_off_s = network.now_s
    while network.now_s < began_s + most_s:
        network.run_until(network.now_s + 0.005)
        if np.abs(true_errors_db(network, stepped)[0]).max() > followed_db:
            last_off_s = network.now_s
    return math.inf if last_off_s == network.now_s else last_off_s - began_s


def main():
    print(
        "| Network | Matrices | Verdict after (s) | SINR error (dB rms) "
        "| Power over the optimum (dB) | Frames a second, busiest node "
        "| A 3 dB step followed in (s) |"
    )
    print("|---" * 7 + "|")
    for name in ("hex7", *sys.argv[1:]):
        scenario = load_scenario(name)
        for label, settings in (
            ("exact", {}),
            ("2,000 pilots", {"pilots": 2000, "pilot_snr_db": 60}),
        ):
            network, problem = (
                simulation(scenario, measurement_noise_db=1, **settings),
                scenario.problem,
            )
            outcome = network.run(SETTLING_S)
            network.run_until(SETTLING_S)
            frames_per_s = busiest_frames_per_s(network)
            errors_db, total_w = true_errors_db(network, problem)
            rms_db = np.sqrt(np.mean(errors_db**2))
            extra_db = 10 * np.log10(total_w / solve(problem).total_power_w)
            step_s = follow_step_s(network, problem)
            print(
                f"| `{name}` | {label} | {outcome.elapsed_s:.2f} | {rms_db:.2f} | {extra_db:+.2f} "
                f"| {frames_per_s:.0f} | {step_s:.2f} |",
                flush=True,
            )
            what, status = f"`{name}`, {label}", outcome.result.status
            require(status == "feasible", f"{what} is `{status}`")
            for figure, value, most in (
                ("SINR error (dB rms)", rms_db, 0.3),
                ("power off the optimum (dB)", abs(extra_db), 0.5),
                ("frames a second", frames_per_s, 50),
                ("a step followed in (s)", step_s, 1),
            ):
                yield Verdict(f"{what}, {figure}", f"{value:.2f}", f"under {most}", value < most)


if __name__ == "__main__":
    sys.exit(conclude(main()))
