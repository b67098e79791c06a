"""At fixed prices the best association is easy: at each step every user takes its best offer.

That solves a problem whose limits do not bind, and bounds one whose limits do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.certificate.margin import proof_from
from cellbeam.engine.point import FixedBeams, Point, balance
from cellbeam.problem import Problem, opened
from cellbeam.solver.balancing import MAX_RISE, at_rise, proof_of_infeasibility
from cellbeam.solver.loads import bounds_w, least_prices, loaded
from cellbeam.solver.newton import Conflict, Design, descend
from cellbeam.solver.offers import at_best_offers
from cellbeam.solver.uplink import Uplink

_MAX_STEPS = 100
_STEP_TOL = 1e-6
_SURE_RISE = 1e12  # beyond it, rounding decides between offers
_FIRST_CHARGE = 0.05


@dataclass(frozen=True)
class Relaxed:
    """The optimum over all associations when the limits are only priced."""

    problem: Problem  # with the association that it chose
    design: Design
    point: Point
    merit: float  # no association does better, in watts or as an overload


def cheapest(
    problem: Problem, prices: Floats, guess: Floats | None = None, step_tol: float = _STEP_TOL
) -> Relaxed | Conflict:
    """`guess` holds duals to start from. A conflict holds whatever the limits are."""
    unit = Uplink(problem, prices)
    duals, rise = unit.lone_duals if guess is None else guess, 10.0
    for _ in range(_MAX_STEPS):
        uplink, design, fixed = _step(problem, duals, prices)
        problem = uplink.problem
        if (exact := fixed.on_target(duals)) is not None:
            return _descended(uplink, replace(design, duals=exact.duals), step_tol)
        balanced = at_rise(unit, fixed, rise, duals)
        duals, needs = balanced.duals, fixed.dual_law.matrix
        proof = proof_of_infeasibility(opened(problem), duals, needs) if rise > 1e3 else None
        if proof is not None:
            return Conflict(design.beams, proof, balanced.blame)
        rise = min(rise * 5, MAX_RISE)
    return Conflict(design.beams, None, balanced.blame)


def _descended(uplink: Uplink, design: Design, step_tol: float) -> Relaxed:
    problem, prices = uplink.problem, design.prices
    for _ in range(_MAX_STEPS):
        design = descend(uplink, design, step_tol)
        if (moved := at_best_offers(problem, design.duals, prices)) is problem:
            break
        other, turned, fixed = _turned(moved, design.duals, prices)
        exact = fixed.on_target(design.duals)
        # Exact moves only ever lower the duals, so any others come from rounding.
        if exact is None or not (exact.duals / design.duals).min() < 1 - 1e-11:
            break
        problem, uplink, design = moved, other, replace(turned, duals=exact.duals)
    point = Point(uplink.fixed(design.beams, design.gains), design.duals)
    charged_w = (prices - least_prices(problem)) @ _finite_w(problem)
    return Relaxed(problem, design, point, point.cost_w - float(charged_w))


def balanced(problem: Problem, prices: Floats, guess: Floats | None = None) -> Relaxed:
    """The least overload under the one budget that these prices make of the limits."""
    budget, overload = float(prices @ _finite_w(problem)), math.inf
    duals = Uplink(problem, prices).lone_duals if guess is None else guess
    for _ in range(_MAX_STEPS):
        uplink, design, fixed = _step(problem, duals, prices)
        point = balance(fixed, budget, duals)
        is_over = np.abs(point.duals / duals - 1).max() < 1e-4 or 1 / point.share > overload
        problem, duals, overload = uplink.problem, point.duals, 1 / point.share
        if is_over:
            break
    return Relaxed(problem, replace(design, duals=duals), point, overload)


def least_entangled(problem: Problem) -> Problem:
    """With the association that allows the highest targets if power costs nothing."""
    unit = Uplink(problem)
    duals, rise, share = unit.lone_duals, 100.0, 0.0
    for _ in range(_MAX_STEPS):
        uplink, _, fixed = _step(problem, duals, unit.prices)
        point = at_rise(unit, fixed, rise, duals)
        if rise == _SURE_RISE and point.share < share * (1 + _STEP_TOL):
            break
        problem, duals, share = uplink.problem, point.duals, point.share
        rise = min(rise * 10, _SURE_RISE)
    return problem


def dearest(start: Relaxed, steps: int) -> Relaxed:
    """The strongest bound on power that a search over prices finds."""
    least = least_prices(start.problem)

    def at(last: Relaxed, factors: Floats) -> Relaxed:
        prices = last.design.prices
        prices = np.where((prices == 0) & (factors > 1), _FIRST_CHARGE, prices) * factors
        found = cheapest(last.problem, np.maximum(prices, least), last.design.duals)
        return last if isinstance(found, Conflict) else found

    return _ascended(start, at, steps)


def hardest(problem: Problem, steps: int, enough: float = math.inf) -> Relaxed:
    """The strongest bound on overload that such a search finds. It stops at `enough`."""
    limits_w = _finite_w(problem)
    shares = np.divide(1, limits_w, out=np.zeros(len(limits_w)), where=limits_w > 0)
    floor = 1e-9 * np.where(shares > 0, shares, 1 / limits_w.max())

    def at(last: Relaxed, factors: Floats) -> Relaxed:
        prices = last.design.prices * factors
        prices = np.maximum(prices / (prices @ limits_w), floor)
        return balanced(last.problem, prices, last.design.duals)

    first = balanced(problem, np.maximum(shares / np.count_nonzero(shares), floor))
    return _ascended(first, at, steps, enough)


def conflict_of(hard: Relaxed) -> Conflict:
    """With a proof, if that bound shows that no association keeps to the limits."""
    design, proof = hard.design, None
    prices = design.prices / math.sqrt(hard.merit)  # halfway to where they leave no room
    if hard.merit > 1:
        proof = proof_from(opened(hard.problem), design.duals, prices[hard.problem.bs_count :])
    return Conflict(design.beams, proof, hard.point.blame, None if proof is None else prices)


def has_limits(problem: Problem) -> bool:
    return bool(_finite_w(problem).any())


def _ascended(
    point: Relaxed, at: Callable[[Relaxed, Floats], Relaxed], steps: int, enough: float = math.inf
) -> Relaxed:
    """Subgradient steps on the prices' logarithms: each move of a user is a kink in the bound."""
    best, limits_w, length = point, bounds_w(point.problem), 1.0
    for _ in range(steps):
        if best.merit > enough:
            break
        use_w = loaded(point.problem, point.design.beams, limits_w).use_w(point.point.power_w)
        last, point = point, at(point, np.exp(length * np.minimum(use_w / limits_w - 1, 1.0)))
        length *= 0.7 if point.merit < last.merit else 1.1
        best = max(best, point, key=lambda each: each.merit)
    return best


def _step(problem: Problem, duals: Floats, prices: Floats) -> tuple[Uplink, Design, FixedBeams]:
    return _turned(at_best_offers(problem, duals, prices), duals, prices)


def _turned(problem: Problem, duals: Floats, prices: Floats) -> tuple[Uplink, Design, FixedBeams]:
    uplink = Uplink(problem, prices)
    beams = uplink.best_beams(duals)
    gains = uplink.gains(beams)
    return uplink, Design(beams, gains, duals, prices), uplink.fixed(beams, gains)


def _finite_w(problem: Problem) -> Floats:
    return np.nan_to_num(bounds_w(problem), posinf=0.0)
