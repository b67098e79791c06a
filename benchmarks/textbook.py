"""A network like the running example of Björnson, Hoydis and Sanguinetti's Massive MIMO Networks.

16 square cells on a square kilometre that wraps round, with 10 users and 100 antennas in each.
`python -m benchmarks.textbook` times `solve --admit` on it, at 10 dB with caps of 30 dBm.
"""

import sys
import time

import numpy as np

from benchmarks.targets import Verdict, conclude, require
from cellbeam import Problem, solve

SIDE_M, CELLS_PER_SIDE, NEAREST_M = 1000.0, 4, 35.0
MOST_ADMISSION_S = 60.0
SHADOWING_DB, SPREAD_DEG, NOISE_DBM = 10.0, 10.0, -94.0


def textbook_problem(sinr_target_db, max_power_w=None, *, seed=0, antennas=100, users_per_cell=10):
    rng, cell_m = np.random.default_rng(seed), SIDE_M / CELLS_PER_SIDE
    centres_m = (np.arange(CELLS_PER_SIDE) + 0.5) * cell_m
    stations_m = (centres_m[:, None] + 1j * centres_m).ravel()
    serving_bs = np.repeat(np.arange(len(stations_m)), users_per_cell)
    links = np.empty((len(stations_m), len(serving_bs), antennas, antennas), dtype=complex)
    lags = np.subtract.outer(np.arange(antennas), np.arange(antennas))
    steps = np.pi * np.arange(1 - antennas, antennas)
    for user, bs in enumerate(serving_bs):
        offset_m = 0j
        while abs(offset_m) < NEAREST_M:
            offset_m = complex(*rng.uniform(-cell_m / 2, cell_m / 2, 2))
        paths_m = _wrapped(stations_m[bs] + offset_m - stations_m)
        median_db = -148.1 - 37.6 * np.log10(np.abs(paths_m) / 1000)
        # Shadowing is drawn again until the user's own BS is its strongest.
        while (gains_db := rng.normal(median_db, SHADOWING_DB)).argmax() != bs:
            pass
        angles = np.angle(paths_m)[:, None]
        spread = np.radians(SPREAD_DEG) * steps * np.cos(angles)
        by_lag = 10 ** (gains_db[:, None] / 10) * np.exp(
            1j * steps * np.sin(angles) - spread**2 / 2
        )
        links[:, user] = by_lag[:, lags + antennas - 1]
    return Problem(links, serving_bs, sinr_target_db, 10 ** (NOISE_DBM / 10 - 3), max_power_w)


def _wrapped(paths_m):
    return paths_m - SIDE_M * (
        np.round(paths_m.real / SIDE_M) + 1j * np.round(paths_m.imag / SIDE_M)
    )


def main():
    problem, started_s = textbook_problem(10.0, 1.0), time.process_time()
    result = solve(problem, admit=True)
    cpu_s = time.process_time() - started_s
    print(f"{result.status}: {result.admitted.sum()} of 160 users, in {cpu_s:.0f} s of CPU")
    require(result.status == "optimal", f"the result is `{result.status}`")
    is_met = cpu_s < MOST_ADMISSION_S
    yield Verdict("`solve --admit`", f"{cpu_s:.0f} s of CPU", f"{MOST_ADMISSION_S:g} s", is_met)


if __name__ == "__main__":
    sys.exit(conclude(main()))
