"""Results for one association, each with the status that its certificate allows."""

import math
from dataclasses import replace

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Mask, to_db
from cellbeam.certificate import usage
from cellbeam.certificate.bounds import lower_bound_w, verdict_of
from cellbeam.certificate.margin import OPTIMAL_GAP_DB, at_margin, certify_margin
from cellbeam.certificate.rounding import needed_power
from cellbeam.maths.sparse import Matrix
from cellbeam.problem import Problem
from cellbeam.result import LimitUse, Result
from cellbeam.solver.batch import Optimum
from cellbeam.solver.caps import ROUNDING_EXCESS, within_caps
from cellbeam.solver.loads import bounds_w, least_prices, loaded
from cellbeam.solver.max_min import Fairest
from cellbeam.solver.newton import Conflict, Design, backed_off_duals, descend, first_design
from cellbeam.solver.uplink import Uplink


def max_min(problem: Problem, found: Fairest) -> Result:
    charges = found.prices[problem.bs_count :]
    verdict = certify_margin(problem, found.beams, found.power_w, found.duals, charges)
    return Result(
        status="optimal" if verdict.gap_db <= OPTIMAL_GAP_DB else "feasible",
        lower_bound_w=lower_bound_w(at_margin(problem, verdict.margin_db), found.duals),
        power_w=found.power_w,
        beams=found.beams,
        duals=found.duals,
        sinr_db=to_db(verdict.sinr),
        serving_bs=problem.serving_bs,
        admitted=np.ones(problem.user_count, dtype=bool),
        target_margin_db=verdict.margin_db,
        margin_bound_db=verdict.bound_db,
        limits=uses(problem, found.beams, found.power_w, found.prices),
    )


def uses(
    problem: Problem, beams: Complexes, power_w: Floats, prices: Floats
) -> tuple[LimitUse, ...]:
    """`prices` is the ν of each limit. Where only their ratios count, they may be tiny."""
    uses = usage.limit_uses(
        problem, beams, power_w, np.ones(problem.bs_count), prices[problem.bs_count :]
    )
    caps = int(np.isfinite(bounds_w(problem)[: problem.bs_count]).sum())
    return (*(replace(use, price=float(prices[use.bs])) for use in uses[:caps]), *uses[caps:])


def if_within_limits(problem: Problem, free: Optimum) -> Result | None:
    """The optimum without limits is the optimum with them too, if it keeps to them."""
    if not usage.within_caps(problem, free.beams, free.power_w):
        return None
    return Result(
        status="optimal",
        lower_bound_w=free.lower_bound_w,
        power_w=free.power_w,
        beams=free.beams,
        duals=free.duals,
        sinr_db=free.sinr_db,
        serving_bs=problem.serving_bs,
        admitted=np.ones(len(free.duals), dtype=bool),
        limits=usage.limit_uses(problem, free.beams, free.power_w, np.ones(problem.bs_count), None),
    )


def optimum(problem: Problem, tol: float, start: Design | None = None) -> Result | Conflict:
    """`start` is the optimum without limits, if that is known."""
    if start is None:
        first = first_design(uplink := Uplink(problem))
        if isinstance(first, Conflict):
            return first
        # Convergence is quadratic, so the first pass nearly always certifies.
        start = descend(uplink, first, math.sqrt(tol) / 10)
    design = within_caps(problem, start, tol)
    if isinstance(design, Conflict):
        return design
    results = [_judged(problem, design.beams, design.duals, design.prices, tol, design.gains)]
    if results[0] is None or results[0].status != "optimal":
        results += _refined(problem, design, tol)
    return max(
        (result for result in results if result is not None),
        key=lambda result: result.lower_bound_w / result.total_power_w,
        default=Conflict(design.beams, None, design.duals * problem.noise_w),
    )


def _refined(problem: Problem, design: Design, tol: float) -> list[Result | None]:
    """Further candidates, in extended precision, for when rounding has spoilt the first."""
    uplink = Uplink(problem, design.prices, extended=True)
    refined = descend(uplink, design, 1e-14)
    candidates = (refined.duals, backed_off_duals(uplink, refined))
    # Any change of beams, however slight, may break a limit.
    is_free = problem.max_power_w is None and not problem.constraints
    beams = [refined.beams] if is_free else [refined.beams, design.beams]
    return [
        _judged(problem, each, duals, design.prices, tol) for each in beams for duals in candidates
    ]


def _judged(
    problem: Problem,
    beams: Complexes,
    duals: Floats,
    prices: Floats,
    tol: float,
    gains: Matrix | None = None,
) -> Result | None:
    """The result with these beams, if they meet the targets."""
    gains, needed_w = needed_power(problem, beams, tol, gains)
    if needed_w is None:
        return None
    power_w = _trimmed(problem, beams, needed_w)
    charges = prices[problem.bs_count :]
    verdict = verdict_of(problem, beams, gains, needed_w, power_w, duals, tol, charges)
    if not verdict.feasible:
        return None
    return Result(
        status=verdict.status,
        lower_bound_w=verdict.lower_bound_w,
        power_w=power_w,
        beams=beams,
        duals=duals,
        sinr_db=to_db(verdict.sinr),
        serving_bs=problem.serving_bs,
        admitted=np.ones(problem.user_count, dtype=bool),
        limits=uses(problem, beams, power_w, prices - least_prices(problem)),
    )


def _trimmed(problem: Problem, beams: Complexes, power_w: Floats) -> Floats:
    """Scale back the beams that load a limit which rounding has taken them over."""
    if problem.max_power_w is None and not problem.constraints:
        return power_w
    limits, excess = loaded(problem, beams, bounds_w(problem)), np.ones(len(power_w))
    # Stop short by enough that the sum keeps to the limit in whatever order it is taken.
    counts = np.bincount(limits.rows, minlength=len(limits.bounds_w))
    shares = limits.use_w(power_w) / limits.bounds_w * (1 + 2 * EPSILON * counts)
    np.maximum.at(excess, limits.users, shares[limits.rows])
    return power_w / np.minimum(excess, 1 + 2 * ROUNDING_EXCESS)


def unserved(problem: Problem, conflict: Conflict) -> Result:
    prices = np.zeros(len(bounds_w(problem))) if conflict.prices is None else conflict.prices
    undecided = Result(
        status="not_converged",
        lower_bound_w=0.0,
        power_w=np.zeros(problem.user_count),
        beams=conflict.beams,
        duals=np.zeros(problem.user_count),
        sinr_db=np.full(problem.user_count, -np.inf),
        serving_bs=problem.serving_bs,
        admitted=np.ones(problem.user_count, dtype=bool),
        limits=uses(problem, conflict.beams, np.zeros(problem.user_count), prices),
    )
    if conflict.proof is None:
        return undecided
    return replace(undecided, status="infeasible", lower_bound_w=math.inf, duals=conflict.proof)


def among_all(problem: Problem, served: Result, users: Mask) -> Result:
    """The result for some `users`, with the others silent in their places."""
    count = problem.user_count
    power_w, duals, sinr_db = np.zeros(count), np.zeros(count), np.full(count, -np.inf)
    beams = np.zeros((count, problem.antenna_count), dtype=np.complex128)
    beams[:, 0] = 1.0
    power_w[users], duals[users] = served.power_w, served.duals
    sinr_db[users], beams[users] = served.sinr_db, served.beams
    admitted, serving_bs = users.copy(), problem.serving_bs.copy()
    serving_bs[users] = served.serving_bs
    admitted[users] = served.admitted
    return replace(
        served,
        power_w=power_w,
        beams=beams,
        duals=duals,
        sinr_db=sinr_db,
        serving_bs=serving_bs,
        given_bs=None if served.given_bs is None else problem.serving_bs,
        admitted=admitted,
        conflict_users=tuple(np.flatnonzero(users)[list(served.conflict_users)].tolist()),
    )
