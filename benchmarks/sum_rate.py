"""Sum rate against converged WMMSE, the baselines and a grid search.

`python -m benchmarks.sum_rate [DROPS [FIELD_DROPS]]` takes 100 of each unless told otherwise.
"""

import sys
import time
from contextlib import suppress
from functools import partial

import numpy as np

from benchmarks.targets import Verdict, conclude, require
from benchmarks.wmmse import wmmse
from cellbeam import InputError, Problem, load, solve
from cellbeam.baselines.beams import METHODS, baseline_beams
from cellbeam.solver.sum_rate import best_powers
from tests.helpers.rates import gaussian, grid_search, rank_one, sum_rate
from tests.helpers.reference import SHARED

SNRS_DB = -10, 0, 10, 20, 30
FIELD_CAP_W = 20.0


def iid(cells, antennas, users, snr_db, rng):
    """Every link has the same mean gain, and each BS has `users` users."""
    channels = gaussian(rng, cells, cells * users, antennas)
    return channels, np.arange(cells).repeat(users), 10 ** (snr_db / 10)


def drawn(problem: Problem, roots, rng):
    channels = (roots @ gaussian(rng, *roots.shape[:3], 1))[..., 0]
    return channels / np.sqrt(problem.noise_w)[:, None], problem.serving_bs, FIELD_CAP_W


def settings(drops, field_drops):
    """Each one's name, how to draw it, how often, and whether its speed has a target."""
    for cells, antennas, users in (1, 4, 4), (1, 8, 4), (7, 4, 2):
        for snr_db in SNRS_DB:
            name = f"{cells} BS, {antennas} × {users}, {snr_db} dB"
            yield name, partial(iid, cells, antennas, users, snr_db), drops, snr_db >= 20
    for name in ("etoile", "uma21"):
        if (path := SHARED / "field" / f"{name}.npz").exists():
            values, vectors = np.linalg.eigh((problem := load(path)).R)
            roots = vectors * np.sqrt(values.clip(min=0))[..., None, :]
            yield name, partial(drawn, problem, roots), field_drops, True


def timed(function, *arguments, **options):
    started_s = time.process_time()
    return function(*arguments, **options), time.process_time() - started_s


def best_baseline(problem):
    rates = []
    for method in METHODS:
        with suppress(InputError):
            beams = baseline_beams(problem, method)
            rates.append(sum_rate(problem, beams, best_powers(problem, beams)))
    return max(rates)


def one_drop(channels, serving_bs, cap_w):
    problem = rank_one(channels, serving_bs, max_power_w=cap_w)
    result, ours_s = timed(solve, problem, objective="sum-rate")
    (peer, steps), peer_s = timed(wmmse, channels, serving_bs, problem.max_power_w)
    ours, baseline = sum_rate(problem, result.beams, result.power_w), best_baseline(problem)
    require(np.bincount(serving_bs, result.power_w).max() <= cap_w, "a cap is broken")
    require(ours >= baseline * (1 - 1e-9), f"a baseline has {baseline}, and we have {ours}")
    require(max(ours, peer) <= result.sum_rate_bound_bps_hz, "a design beats the bound")
    return ours, peer, baseline, steps, 1e3 * ours_s, 1e3 * peer_s


def main(drops=100, field_drops=100):
    print("| Setting | Cellbeam | WMMSE | Best baseline | WMMSE steps | Our ms | WMMSE ms |")
    print("|---" * 7 + "|")
    for name, draw, count, is_timed in settings(drops, field_drops):
        rows = [one_drop(*draw(np.random.default_rng(seed))) for seed in range(count)]
        ours, peer, *_, ours_ms, peer_ms = means = np.mean(rows, axis=0)
        print(f"| {name} | {' | '.join(f'{each:.4g}' for each in means)} |", flush=True)
        yield Verdict(f"{name}, rate", f"{ours / peer - 1:+.2%}", "-0.5%", ours >= 0.995 * peer)
        if is_timed:
            ratio = peer_ms / ours_ms
            yield Verdict(f"{name}, speed", f"{ratio:.1f} ×", "5 ×", ratio >= 5)
    for cells in (1, 2):
        close = []
        for seed in range(drops):
            rng, snr_db = np.random.default_rng(seed), SNRS_DB[seed % len(SNRS_DB)]
            channels, serving_bs, cap_w = iid(cells, 2, 2 // cells, snr_db, rng)
            result = solve(rank_one(channels, serving_bs, max_power_w=cap_w), objective="sum-rate")
            close.append(result.sum_rate_bps_hz >= 0.99 * grid_search(channels, cap_w))
        share, what = np.mean(close), f"Two users of {cells} BS within 1 % of a grid search"
        yield Verdict(what, f"{share:.0%}", "95%", share >= 0.95)


if __name__ == "__main__":
    sys.exit(conclude(main(*map(int, sys.argv[1:]))))
