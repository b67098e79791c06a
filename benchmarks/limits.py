"""Antenna caps, group caps and protected receivers: the solver beside an SDP, and the network.

`python -m benchmarks.limits [ROW ...]` measures the rows named, or else all. All but
`random_problems` and `cell_free` need the reference files, and are left out where those are absent.
"""

import json
import math
import os
import sys
import time
import warnings
from collections import Counter
from functools import partial

# BLAS reads this as numpy loads. Its idle threads would spin, and count as CPU time.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from benchmarks.networks import DELAY_MS
from benchmarks.targets import Row, report, require
from cellbeam import certify, load, solve
from tests.helpers.limited import assert_within_limits, joint, mixed
from tests.helpers.networks import sinr
from tests.helpers.reference import SHARED
from tests.helpers.sdp import sdp_cap_share, sdp_optimum, sdp_total_power_w
from tests.helpers.simulations import simulation_of, watch_air

AGREEMENT = 1e-4
RANDOM_PROBLEMS = 200
PEERS = {"SCS": {"eps_abs": 1e-6, "eps_rel": 1e-6}, "CLARABEL": {"max_threads": 1}}
BACKHAULS = {"clean": {}, "20 % loss": {"loss": 0.2}}
SEEDS, TIMEOUT_S = range(5), 10.0


def reference():
    for name, problem, expected_w in _references():
        result = solve(problem)
        assert_within_limits(problem, result)
        error = abs(result.total_power_w / expected_w - 1)
        ours, is_met = f"{result.status}, {result.total_power_w:.7g} W", error <= AGREEMENT
        is_met &= result.status == "optimal"
        yield Row(name, ours, f"{expected_w:.7g} W", f"error {error:.0e}", "1e-4", is_met)


def random_problems():
    """Grouped by what the SDP says."""
    outcomes = {"rank one": Counter(), "higher rank": Counter(), "infeasible": Counter()}
    for seed in range(RANDOM_PROBLEMS):
        peer, ours = _compared(mixed(seed), f"seed {seed}")
        outcomes.setdefault(peer, Counter())[ours] += 1
    wanted = {"rank one": {"optimal"}, "infeasible": {"infeasible"}}
    for peer, counts in outcomes.items():
        allowed = wanted.get(peer, {"optimal", "feasible"})
        ours = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        target = "all " + " or ".join(sorted(allowed))
        is_met = counts.keys() <= allowed
        yield Row(f"Random problems, {peer}", ours, f"{counts.total()}", "", target, is_met)


def _compared(problem, name):
    result = solve(problem)
    assert_within_limits(problem, result)
    verdict = certify(problem, result.beams, result.power_w, result.duals, limits=result.limits)
    with warnings.catch_warnings(action="ignore"):  # of inaccuracy, which gives None
        least_w, has_rank_one = sdp_optimum(problem)
        if least_w is None and (sdp_cap_share(problem) or 0) > 1:
            least_w = math.inf
    if result.status == "infeasible":
        require(verdict.status == "infeasible", f"{name}: the proof does not hold")
    if result.status in ("optimal", "feasible"):
        shares = sinr(problem, result.beams, result.power_w) / problem.sinr_target
        require(shares.min() >= 1 - 1e-8, f"{name}: a target is missed")
    if least_w is None:
        return "SDP unsure", result.status
    require(result.lower_bound_w <= least_w * (1 + AGREEMENT), f"{name}: the bound is too high")
    if result.status == "optimal":
        require(abs(result.total_power_w / least_w - 1) <= AGREEMENT, f"{name}: the totals differ")
    peer = "infeasible" if math.isinf(least_w) else "rank one" if has_rank_one else "higher rank"
    return peer, result.status


def beside_cvxpy():
    for name, problem, expected_w in _references():
        accurate = []
        for solver, options in PEERS.items():
            # Before and after the peer, so that both see the same load on the machine.
            ours = [_timed(partial(solve, problem))[1] for _ in range(10)]
            with warnings.catch_warnings(action="ignore"):
                total_w, peer_s = _timed(partial(sdp_total_power_w, problem, solver, **options))
            ours += [_timed(partial(solve, problem))[1] for _ in range(10)]
            if total_w is not None and abs(total_w / expected_w - 1) <= AGREEMENT:
                accurate.append((peer_s, float(np.median(ours)), solver))
        require(bool(accurate), f"{name}: no peer reached the optimum")
        peer_s, ours_s, solver = min(accurate)
        ours, peer, times = f"{ours_s * 1e3:.3g} ms", f"{solver}: {peer_s:.3g} s", peer_s / ours_s
        yield Row(f"`solve`, {name}", ours, peer, f"{times:.0f} × faster", "100 ×", times >= 100)


def cell_free():
    for seed in range(3):
        problem = joint(seed, points=100, antennas=4, users=40)
        result, time_s = _timed(partial(solve, problem, objective="max-min"))
        by_point_w = (result.power_w @ np.abs(result.beams) ** 2).reshape(100, 4).sum(axis=1)
        require((by_point_w <= problem.max_group_power_w).all(), "a cap is exceeded")
        what = f"Max-min, 100 access points × 4 antennas, 40 users, seed {seed}"
        ours = f"{result.status} at {result.target_margin_db:.2f} dB in {time_s:.2g} s"
        yield Row(what, ours, "", "", "optimal in 10 s", result.status == "optimal" and time_s < 10)


def network():
    """In `simulate` at 20 ms, until the verdict."""
    for name, problem, expected_w in _references():
        for backhaul, settings in BACKHAULS.items():
            outcomes = [outcome for outcome, _ in _simulated(problem, settings)]
            for result in (each.result for each in outcomes if each.result.status == "optimal"):
                error = abs(result.total_power_w / expected_w - 1)
                require(error <= 2 * AGREEMENT, f"{name}: optimal at the wrong power")
            median, worst, ours = _delays(outcomes, "optimal")
            target = ("worst 120", worst <= 120) if settings else ("median 30", median <= 30)
            yield Row(f"Delays to `optimal`, {name}, {backhaul}", ours, "", "", *target)


def noisy_network():
    for name, problem, _ in _references():
        runs = _simulated(problem, {"pilots": 256, "measurement_noise_db": 1})
        _, worst, ours = _delays([outcome for outcome, _ in runs], "feasible")
        what = f"Delays to `feasible`, {name}, 256 pilots and 1 dB of noise"
        yield Row(what, ours, "", "", "all feasible", math.isfinite(worst))


def overshoot():
    """What protected receivers hear on the true channels, from silence until the verdict."""
    for name, problem, _ in _references():
        for backhaul, settings in BACKHAULS.items() if problem.R_protected is not None else ():
            runs = [_overshoot(problem, *run) for run in _simulated(problem, settings)]
            peak, lasts, ends = (
                f"{np.median(each):.1f} (worst {max(each):.1f})" for each in zip(*runs, strict=True)
            )
            ours = f"{peak} dB; over for {lasts} delays, the last at {ends}"
            yield Row(f"Overshoot, {name}, {backhaul}", ours, "", "")


def _overshoot(problem, outcome, air):
    """The peak in dB; the delays for which any receiver is over its bound; and when that ends."""
    heard_w, shares = np.zeros(problem.R_protected.shape[:2]), []
    for _, bs, sent in air:
        heard_w[bs] = np.einsum("kij,ji->k", problem.R_protected[bs], sent).real
        shares.append((heard_w.sum(axis=0) / problem.max_protected_w).max())
    is_over = np.array(shares) > 1 + 1e-9
    require(outcome.result.status == "optimal", "no verdict ends the overshoot")
    require(not is_over[-1], "a receiver is over its bound at the verdict")
    delays = np.array([time_s for time_s, *_ in air]) * 1e3 / DELAY_MS
    lasts, ends = np.diff(delays)[is_over[:-1]].sum(), delays[1:][is_over[:-1]].max(initial=0)
    return 10 * math.log10(max(shares)), lasts, ends


def _simulated(problem, settings):
    """For each seed the outcome, and the time, BS and covariance of every change on air."""
    for seed in SEEDS:
        simulation = simulation_of(problem, seed, delay_ms=DELAY_MS, **settings)
        seen, outcome = watch_air(simulation), simulation.run(TIMEOUT_S)
        air = [
            (time_s, int(name.removeprefix("bs")), sent.beams.T * sent.power_w @ sent.beams.conj())
            for time_s, name, sent in seen
        ]
        for _, bs, sent in air:
            require(_keeps_own_caps(problem, bs, sent.diagonal().real), "a cap is exceeded on air")
        yield outcome, air


def _keeps_own_caps(problem, bs, antenna_w):
    is_kept = problem.max_antenna_power_w is None or all(
        antenna_w <= problem.max_antenna_power_w[bs]
    )
    caps_w = () if problem.antenna_group is None else problem.max_group_power_w[bs]
    return is_kept and all(
        antenna_w[problem.antenna_group[bs] == group].sum() <= cap_w
        for group, cap_w in enumerate(caps_w)
    )


def _delays(outcomes, status):
    """The median, the worst, and both in words. A run with another status takes for ever."""
    delays = [
        each.elapsed_s * 1e3 / DELAY_MS if each.result.status == status else math.inf
        for each in outcomes
    ]
    median, worst = np.median(delays), max(delays)
    return median, worst, f"median {median:.0f}, worst {worst:.0f}"


def _references():
    if not (listed := SHARED / "limits" / "expected.json").exists():
        print("The reference files are absent.", file=sys.stderr)
        return
    for name, expected in json.loads(listed.read_text()).items():
        yield name, load(listed.with_name(f"{name}.npz")), expected["total_power_w"]


def _timed(work):
    started_s = time.process_time()
    return work(), time.process_time() - started_s


if __name__ == "__main__":
    rows = reference, random_problems, beside_cvxpy, cell_free, network, noisy_network, overshoot
    sys.exit(report({row.__name__: row() for row in rows}))
