"""The central solver under antenna caps, group caps and protected receivers, beside an SDP.

`python -m benchmarks.limits [ROW ...]` measures the rows named, or else all. The rows `reference`
and `beside_cvxpy` need the reference files, and are left out where those are absent.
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

from benchmarks.targets import Row, report, require
from cellbeam import certify, load, solve
from tests.helpers.limited import assert_within_limits, joint, mixed
from tests.helpers.networks import sinr
from tests.helpers.reference import SHARED
from tests.helpers.sdp import sdp_cap_share, sdp_optimum, sdp_total_power_w

AGREEMENT = 1e-4
RANDOM_PROBLEMS = 200
PEERS = {"SCS": {"eps_abs": 1e-6, "eps_rel": 1e-6}, "CLARABEL": {"max_threads": 1}}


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
    rows = reference, random_problems, beside_cvxpy, cell_free
    sys.exit(report({row.__name__: row() for row in rows}))
