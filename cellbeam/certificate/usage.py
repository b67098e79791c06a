"""How much of each limit a design uses, and the prices of the limits in a user's units."""

import math
from collections.abc import Iterable
from numbers import Real

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.errors import InputError
from cellbeam.problem import Problem
from cellbeam.result import LimitUse


def most_power_w(problem: Problem) -> Floats:
    """`[M]`: each BS's cap, or the total that its other limits keep it under if that is less."""
    implied_w, caps_w = problem.constraints.most_power_w, problem.max_power_w
    return implied_w if caps_w is None else np.minimum(implied_w, caps_w)


def has_cap(problem: Problem) -> bool:
    """Whether any limit bounds the power of a BS that has users."""
    return bool(np.isfinite(most_power_w(problem)[problem.serving_bs]).any())


def within_caps(problem: Problem, beams: Complexes, power_w: Floats) -> bool:
    """Whether these powers on these unit beams keep to every limit."""
    caps_w, table = problem.max_power_w, problem.constraints
    if caps_w is not None and not (bs_power_w(problem, power_w) <= caps_w).all():
        return False
    return not table or bool(
        (table.use_w(problem.serving_bs, beams, power_w) <= table.bounds_w).all()
    )


def limit_uses(
    problem: Problem, beams: Complexes, power_w: Floats, cap_prices: Floats, charges: Floats | None
) -> tuple[LimitUse, ...]:
    """`Result.limits`. `cap_prices` `[M]` is 1 + ν, and `charges` `[L]` is ν in scaled units."""
    uses, table = [], problem.constraints
    if problem.max_power_w is not None:
        caps = np.column_stack([problem.max_power_w, bs_power_w(problem, power_w), cap_prices - 1])
        uses += [
            LimitUse(kind="cap", bs=bs, number=0, bound_w=cap_w, use_w=use_w, price=max(price, 0.0))
            for bs, (cap_w, use_w, price) in enumerate(caps.tolist())
            if cap_w < math.inf
        ]
    if table:
        used_w = (table.use_w(problem.serving_bs, beams, power_w) * table.scales).tolist()
        prices = (np.zeros(len(table)) if charges is None else charges / table.scales).tolist()
        uses += [
            LimitUse(kind=c.kind, bs=c.bs, number=c.number, bound_w=c.bound_w, use_w=w, price=price)
            for c, w, price in zip(table.constraints, used_w, prices, strict=True)
        ]
    return tuple(uses)


def charges_of(problem: Problem, limits: Iterable[LimitUse]) -> Floats:
    """The way back from `limit_uses`. A limit that is not listed has no price."""
    try:
        prices = {(each.kind, each.bs, each.number): each.price for each in limits}
    except (AttributeError, TypeError):
        raise InputError("limits must be a sequence of LimitUse, as Result.limits is") from None
    table = problem.constraints
    listed = [prices.get((each.kind, each.bs, each.number), 0.0) for each in table.constraints]
    numbers = np.array([price if isinstance(price, Real) else np.nan for price in listed], float)
    with np.errstate(over="ignore"):
        return np.asarray(numbers * table.scales)


def bs_power_w(problem: Problem, power_w: Floats) -> Floats:
    return np.bincount(problem.serving_bs, power_w, problem.bs_count).astype(np.float64)
