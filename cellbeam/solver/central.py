"""The central solver."""

import math
from dataclasses import replace
from typing import get_args

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Mask, to_db
from cellbeam.certificate.bounds import check_tol, lower_bound_w, verdict_of
from cellbeam.certificate.margin import OPTIMAL_GAP_DB, at_margin, certify_margin, require_cap
from cellbeam.certificate.rounding import needed_power
from cellbeam.certificate.usage import limit_uses
from cellbeam.errors import InputError
from cellbeam.maths.sparse import Matrix
from cellbeam.problem import Problem, checked
from cellbeam.result import LimitUse, Objective, Result
from cellbeam.solver.admission import admitted_users
from cellbeam.solver.caps import ROUNDING_EXCESS, within_caps
from cellbeam.solver.conflict import conflict_users
from cellbeam.solver.loads import bounds_w, least_prices, loaded
from cellbeam.solver.margin import target_margin_db
from cellbeam.solver.max_min import fairest
from cellbeam.solver.newton import Conflict, Design, backed_off_duals, descend, first_design
from cellbeam.solver.progress import Progress, silent
from cellbeam.solver.uplink import Uplink


def solve(
    problem: Problem,
    *,
    tol: float = 1e-8,
    admit: bool = False,
    margin: bool = False,
    objective: Objective = "min-power",
    conflict: bool = True,
    progress: Progress = silent,
) -> Result:
    """Find the least total power that meets every target, or prove that none does.

    Args:
        tol: the relative gap between the bounds at which the answer is `optimal`.
        admit: if not all users can be served, serve as many as possible. The result then covers
            those admitted. It is `infeasible` only if no user can be served even alone.
        margin: give `target_margin_db` for a feasible problem too.
        objective: with "max-min", give every user the largest common share of its target that
            the limits allow, whether that is more or less than the target.
        conflict: if it is infeasible, find `conflict_users`, which takes most of the time then.
        progress: called now and then with a line that says how far the work has come.

    Returns a `Result`, with `power_w [U]` in watts and `beams [U, N]`. Raises InputError.

    >>> problem = Problem(np.eye(2)[None, None], serving_bs=[0], sinr_target_db=10, noise_w=1e-3)
    >>> result = solve(problem)
    >>> result.status, round(result.total_power_w, 6)
    ('optimal', 0.01)
    """
    check_tol(tol)
    problem = checked(problem)
    check_objective(problem, objective, admit=admit)
    if objective == "max-min":
        return _max_min(problem, progress)
    # Near the caps, admission tells far sooner than the exact search that not all will fit.
    if admit and (admitted := admitted_users(problem, progress)).any() and not admitted.all():
        served = solve(problem.with_users(admitted), tol=tol, margin=margin, progress=progress)
        return among_all(problem, served, admitted)
    progress(f"finding the least power for {problem.user_count} users")
    found = _optimum(problem, tol)
    result = _unserved(problem, found, progress) if isinstance(found, Conflict) else found
    if conflict and isinstance(found, Conflict) and found.proof is not None:
        users = conflict_users(problem, found.proof, found.blame, progress)
        result = replace(result, conflict_users=users)
    if margin and result.target_margin_db is None:
        return replace(result, target_margin_db=target_margin_db(problem, progress=progress))
    return result


def check_objective(problem: Problem, objective: Objective, *, admit: bool) -> None:
    if not problem.links.blocks:
        raise InputError("the problem has no channels, since it comes from a blind run's result")
    if objective not in get_args(Objective):
        raise InputError(f"objective is {objective!r}; it must be 'min-power' or 'max-min'")
    if objective == "max-min":
        if admit:
            raise InputError("max-min serves every user, so it cannot be combined with admit")
        require_cap(problem)


def _max_min(problem: Problem, progress: Progress) -> Result:
    found = fairest(problem, progress)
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
        limits=_uses(problem, found.beams, found.power_w, found.prices),
    )


def _uses(
    problem: Problem, beams: Complexes, power_w: Floats, prices: Floats
) -> tuple[LimitUse, ...]:
    """`prices` is the ν of each limit. Where only their ratios count, they may be tiny."""
    uses = limit_uses(
        problem, beams, power_w, np.ones(problem.bs_count), prices[problem.bs_count :]
    )
    caps = int(np.isfinite(bounds_w(problem)[: problem.bs_count]).sum())
    return (*(replace(use, price=float(prices[use.bs])) for use in uses[:caps]), *uses[caps:])


def _optimum(problem: Problem, tol: float) -> Result | Conflict:
    uplink = Uplink(problem)
    design = first_design(uplink)
    if isinstance(design, Conflict):
        return design
    # Convergence is quadratic, so the first pass nearly always certifies.
    design = within_caps(problem, descend(uplink, design, math.sqrt(tol) / 10), tol)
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
        limits=_uses(problem, beams, power_w, prices - least_prices(problem)),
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


def _unserved(problem: Problem, conflict: Conflict, progress: Progress) -> Result:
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
        limits=_uses(problem, conflict.beams, np.zeros(problem.user_count), prices),
    )
    if conflict.proof is None:
        return undecided
    margin_db = target_margin_db(problem, conflict.proof, progress)
    return replace(
        undecided,
        status="infeasible",
        lower_bound_w=math.inf,
        duals=conflict.proof,
        target_margin_db=margin_db,
    )


def among_all(problem: Problem, served: Result, users: Mask) -> Result:
    """The result for some `users`, with the others silent in their places."""
    count = problem.user_count
    power_w, duals, sinr_db = np.zeros(count), np.zeros(count), np.full(count, -np.inf)
    beams = np.zeros((count, problem.antenna_count), dtype=np.complex128)
    beams[:, 0] = 1.0
    power_w[users], duals[users] = served.power_w, served.duals
    sinr_db[users], beams[users] = served.sinr_db, served.beams
    admitted = users.copy()
    admitted[users] = served.admitted
    return replace(
        served,
        power_w=power_w,
        beams=beams,
        duals=duals,
        sinr_db=sinr_db,
        serving_bs=problem.serving_bs,
        admitted=admitted,
        conflict_users=tuple(np.flatnonzero(users)[list(served.conflict_users)].tolist()),
    )
