"""The central solver."""

import math
from dataclasses import replace

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Mask, to_db
from cellbeam.certificate.bounds import bs_power_w, check_tol, verdict_of
from cellbeam.certificate.rounding import needed_power
from cellbeam.problem import Problem
from cellbeam.result import Result
from cellbeam.solver.admission import admitted_users
from cellbeam.solver.caps import ROUNDING_EXCESS, within_caps
from cellbeam.solver.conflict import conflict_users
from cellbeam.solver.margin import target_margin_db
from cellbeam.solver.newton import Conflict, Design, backed_off_duals, descend, first_design
from cellbeam.solver.uplink import Uplink


def solve(
    problem: Problem, *, tol: float = 1e-8, admit: bool = False, margin: bool = False
) -> Result:
    """Find the least total power that meets every target, or prove that none does.

    Args:
        tol: the relative gap between the bounds at which the answer is `optimal`.
        admit: if not all users can be served, serve as many as possible. The result then covers
            those admitted. It is `infeasible` only if no user can be served even alone.
        margin: give `target_margin_db` for a feasible problem too.
    """
    check_tol(tol)
    found = _optimum(problem, tol)
    if admit and isinstance(found, Conflict) and (admitted := admitted_users(problem)).any():
        served = solve(problem.with_users(admitted), tol=tol, margin=margin)
        return among_all(problem, served, admitted)
    result = _unserved(problem, found) if isinstance(found, Conflict) else found
    if margin and result.target_margin_db is None:
        return replace(result, target_margin_db=target_margin_db(problem))
    return result


def _optimum(problem: Problem, tol: float) -> Result | Conflict:
    uplink = Uplink(problem)
    design = first_design(uplink)
    if isinstance(design, Conflict):
        return design
    # Convergence is quadratic, so the first pass nearly always certifies.
    design = within_caps(problem, descend(uplink, design, math.sqrt(tol) / 10), tol)
    if isinstance(design, Conflict):
        return design
    results = [_judged(problem, design.beams, design.duals, tol, design.gains)]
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
    # Under caps any change of beams, however slight, may take a BS over.
    beams = [refined.beams] if problem.max_power_w is None else [refined.beams, design.beams]
    return [_judged(problem, each, duals, tol) for each in beams for duals in candidates]


def _judged(
    problem: Problem, beams: Complexes, duals: Floats, tol: float, gains: Floats | None = None
) -> Result | None:
    """The result with these beams, if they meet the targets."""
    gains, needed_w = needed_power(problem, beams, tol, gains)
    if needed_w is None:
        return None
    power_w = _trimmed(problem, needed_w)
    verdict = verdict_of(problem, gains, needed_w, power_w, duals, tol)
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
    )


def _trimmed(problem: Problem, power_w: Floats) -> Floats:
    """Scale back each BS that rounding has taken over its cap."""
    if problem.max_power_w is None:
        return power_w
    loads = (bs_power_w(problem, power_w) / problem.max_power_w)[problem.serving_bs]
    # Stop short by enough that the sum keeps to the cap in whatever order it is taken.
    loads *= 1 + 2 * EPSILON * np.bincount(problem.serving_bs)[problem.serving_bs]
    return power_w / np.clip(loads, 1.0, 1 + 2 * ROUNDING_EXCESS)


def _unserved(problem: Problem, conflict: Conflict) -> Result:
    undecided = Result(
        status="not_converged",
        lower_bound_w=0.0,
        power_w=np.zeros(problem.user_count),
        beams=conflict.beams,
        duals=np.zeros(problem.user_count),
        sinr_db=np.full(problem.user_count, -np.inf),
        serving_bs=problem.serving_bs,
        admitted=np.ones(problem.user_count, dtype=bool),
    )
    if conflict.proof is None:
        return undecided
    return replace(
        undecided,
        status="infeasible",
        lower_bound_w=math.inf,
        duals=conflict.proof,
        target_margin_db=target_margin_db(problem, conflict.proof),
        conflict_users=conflict_users(problem, conflict.proof, conflict.blame),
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
