"""The best association, with its beams and powers, and a verdict that covers all others."""

import math
from dataclasses import replace

import numpy as np

from cellbeam.arrays import Floats, to_db
from cellbeam.certificate.bounds import lower_bound_w
from cellbeam.certificate.usage import charges_of, has_cap
from cellbeam.problem import Problem, opened
from cellbeam.result import Result
from cellbeam.solver import answers, roaming
from cellbeam.solver.conflict import conflict_users
from cellbeam.solver.loads import least_prices
from cellbeam.solver.margin import target_margin_db
from cellbeam.solver.max_min import PRECISION, Fairest, fairest
from cellbeam.solver.moves import Trial, effort, improved
from cellbeam.solver.newton import Conflict, Design
from cellbeam.solver.progress import Progress
from cellbeam.solver.uplink import Uplink

_PRICE_STEPS = 30
_CLEAR = 1.02  # an overload that is easily proven


def least_power(
    problem: Problem, tol: float, progress: Progress, known: Problem | None = None
) -> tuple[Result | Conflict, float | None]:
    """The answer, and the least power as given. `known` has an association that is feasible."""
    found = answers.optimum(problem, tol)
    given = _trial(problem, found)
    given_w = math.inf if isinstance(found, Conflict) and found.proof is not None else None
    given_w = given.cost if given else given_w
    progress("choosing each user's base station")
    guess = given.duals if given else None
    free = roaming.cheapest(problem, least_prices(problem), guess, math.sqrt(tol) / 10)
    if isinstance(free, Conflict):  # with a design as given, only rounding can bring that about
        return _bounded(given, given.duals, given.prices, tol) if given else free, given_w

    if free.problem is not problem and not roaming.has_limits(problem):
        # Nothing is left to search for, so one certificate will do.
        found = answers.optimum(opened(free.problem), tol, free.design)
        if isinstance(found, Result) and found.status == "optimal":
            return found, given_w

    def solved(each: Problem, start: Design | None = None) -> Trial[Result] | None:
        return _trial(each, answers.optimum(each, tol, start))

    trials = [given, solved(known) if known else None]
    if free.problem is not problem:
        trials.append(solved(free.problem, free.design))
    if not any(trials):
        fitting = servable(problem, effort(problem), progress, free.problem)
        if isinstance(fitting, Conflict):
            return fitting, given_w
        trials.append(solved(fitting))
    if (best := min(filter(None, trials), key=lambda each: each.cost, default=None)) is None:
        return Conflict(free.design.beams, None, free.point.blame), given_w
    if (result := _bounded(best, best.duals, best.prices, tol)).status == "optimal":
        return result, given_w
    progress("limits bind, so trying moves one set at a time")
    best = improved(best, solved, effort(problem), tol / 10)
    return _with_best_bound(best, free, tol), given_w


def servable(
    problem: Problem, trials: int, progress: Progress, *also: Problem
) -> Problem | Conflict:
    """With an association that keeps to the limits, if a search from these finds one."""
    if not roaming.has_limits(problem):
        free = roaming.cheapest(problem, least_prices(problem), step_tol=1e-2)
        return free if isinstance(free, Conflict) else free.problem
    hard = roaming.hardest(problem, min(trials, _PRICE_STEPS), _CLEAR)
    if (conflict := roaming.conflict_of(hard)).proof is not None:
        return conflict
    best = _fairest([problem, hard.problem, *also], trials, progress, enough=1 - 20 * PRECISION)
    if best.cost < 1:
        return best.problem
    last = roaming.conflict_of(roaming.balanced(best.problem, best.prices, best.duals))
    return conflict if last.proof is None else last


def unserved(problem: Problem, found: Conflict, progress: Progress, *, conflict: bool) -> Result:
    result = answers.unserved(problem, found)
    if found.proof is None:
        return result
    margin_db = min(best_margin_db(problem, progress), 0.0)
    users = conflict_users(problem, found.proof, found.blame, progress, _clash) if conflict else ()
    return replace(result, target_margin_db=margin_db, conflict_users=users)


def max_min(problem: Problem, progress: Progress) -> Result:
    given = answers.max_min(problem, fairest(problem, progress))
    hard = roaming.hardest(problem, min(effort(problem), _PRICE_STEPS))
    starts = [problem, hard.problem]
    best = _fairest(starts, effort(problem), progress, enough=hard.merit, capped_only=True)
    assert best.answer is not None
    chosen = opened(best.problem)
    results = [answers.max_min(chosen, best.answer)]
    if results[0].status != "optimal":
        for each in (hard, roaming.balanced(best.problem, best.prices, best.duals)):
            bounding = replace(best.answer, duals=each.design.duals, prices=each.design.prices)
            results.append(answers.max_min(chosen, bounding))
    result = min(results, key=lambda each: each.margin_bound_db or 0.0)
    return replace(result, given_margin_db=given.target_margin_db)


def best_margin_db(problem: Problem, progress: Progress, *also: Problem) -> float:
    """`target_margin_db` at the best association found. Without limits there is none better."""
    if roaming.has_limits(problem):
        hard = roaming.hardest(problem, min(effort(problem), _PRICE_STEPS))
        starts = [problem, hard.problem, *also]
        chosen = [_fairest(starts, effort(problem), progress, enough=hard.merit).problem]
    else:
        chosen = [roaming.least_entangled(problem), *also]
    return max(target_margin_db(each, progress=progress) for each in chosen)


def disproof(problem: Problem) -> Result | None:
    """An `infeasible` for every association, if one is had with no search among them."""
    found = _clash(problem)
    if isinstance(found, Conflict) and found.proof is not None:
        return answers.unserved(problem, found)
    return None


def _clash(problem: Problem, _guess: Floats | None = None) -> Design | Conflict:
    free = roaming.cheapest(problem, least_prices(problem), step_tol=1e-2)
    if isinstance(free, Conflict):
        return free
    if roaming.has_limits(problem):
        return roaming.conflict_of(roaming.hardest(problem, _PRICE_STEPS, _CLEAR))
    return free.design


def _trial(problem: Problem, found: Result | Conflict) -> Trial[Result] | None:
    if isinstance(found, Conflict):
        return None
    prices = np.append(np.ones(problem.bs_count), charges_of(problem, found.limits))
    for cap in (each for each in found.limits if each.kind == "cap"):
        prices[cap.bs] += cap.price
    return Trial(problem, found.total_power_w, found.duals, prices, found)


def _bounded(trial: Trial[Result], duals: Floats, prices: Floats, tol: float) -> Result:
    """Its result, with the bound that these duals put on every association."""
    problem, result = trial.problem, trial.answer
    bound_w = lower_bound_w(opened(problem), duals, tol, prices[problem.bs_count :])
    is_closed = math.isfinite(bound_w) and abs(trial.cost - bound_w) <= tol * bound_w
    own_prices = prices - least_prices(problem)
    return replace(
        result,
        status="optimal" if is_closed and result.status == "optimal" else "feasible",
        lower_bound_w=min(bound_w, trial.cost),
        duals=duals,
        limits=answers.uses(problem, result.beams, result.power_w, own_prices),
    )


def _with_best_bound(best: Trial[Result], free: roaming.Relaxed, tol: float) -> Result:
    results = [_bounded(best, best.duals, best.prices, tol)]
    if results[0].status != "optimal":
        priced = roaming.cheapest(best.problem, best.prices, best.duals)
        start = free if isinstance(priced, Conflict) or priced.merit < free.merit else priced
        design = roaming.dearest(start, min(effort(best.problem), _PRICE_STEPS)).design
        results.append(_bounded(best, design.duals, design.prices, tol))
    return max(results, key=lambda each: each.lower_bound_w)


def _fairest(
    starts: list[Problem],
    trials: int,
    progress: Progress,
    *,
    enough: float = 0.0,
    capped_only: bool = False,
) -> Trial[Fairest | None]:
    """The association of least overload that a search from the best of these finds."""

    def solved(problem: Problem) -> Trial[Fairest | None] | None:
        if has_cap(problem) or (not capped_only and _is_limited(problem)):
            found = fairest(problem)
            progress(f"trying associations: one has a margin of {-to_db(found.overload):.3f} dB")
            return Trial(problem, found.overload, found.duals, found.prices, found)
        if capped_only:
            return None
        overload = 10 ** (-target_margin_db(problem) / 10)
        prices = least_prices(problem)
        return Trial(problem, overload, Uplink(problem).lone_duals, prices, None)

    distinct = {each.serving_bs.tobytes(): each for each in starts}.values()
    first = min(filter(None, map(solved, distinct)), key=lambda each: each.cost)
    return improved(first, solved, trials, PRECISION, enough * (1 + 10 * PRECISION))


def _is_limited(problem: Problem) -> bool:
    return not problem.constraints.forms.keys().isdisjoint(problem.serving_bs.tolist())
