"""The step on prices for BSs that cannot try one and take it back, and whose beams differ in age.

Each BS says for which prices its beams were made, and how they would turn for others. So the step
is right however old each statement is, and BSs that hold the same ones take the same step.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cellbeam.arrays import Floats, Indices
from cellbeam.engine.constraints import Constraints
from cellbeam.engine.point import Point
from cellbeam.engine.prices import Damping, price_step

Dampings = Mapping[int, tuple[float, float]]  # by a limit's key: the `Damping` of its price


class Turning(NamedTuple):
    """How one BS's beams depend on the prices of F limits. They were made for 1 on all others."""

    rows: Indices  # [F]
    logs: Floats  # [F]: of the prices that they were made for
    curvature: Floats  # [F, F], over `cost_w`
    cost_w: float | None  # None for the present cost, where the scale of all prices may change


class Aim(NamedTuple):
    """What a step is for, and how far it may go."""

    tol: float
    most_price: float
    most_step: float  # of a price's logarithm
    most_share: float = 1.0  # of Newton's step: more than 1 where the curvature lacks a part
    most_upset: float = math.inf  # relative, of any limit's use, should one price move alone
    is_common: bool = False  # all take this same step
    ratios_only: bool = False  # since the point spends the price of all the limits
    given: Sequence[int] = ()  # limits whose prices are not expected to answer


def is_at(price: float, most: float) -> bool:
    return bool(price >= most * (1 - 1e-9))


def mean_prices(count: int, turnings: Sequence[Turning], most: float, most_step: float) -> Floats:
    """The geometric mean of the prices that these beams were made for.

    The budget changes at the ceiling, so all must get there together. The mean is at it if all
    had some price there, or if one had and the mean is within a step.
    """
    logs = np.zeros(count)
    for each in turnings:
        logs[each.rows] += each.logs / len(turnings)
    are_there = [is_at(math.exp(each.logs.max(initial=0)), most) for each in turnings]
    rest = math.log(most) - logs.max()
    if all(are_there) or (any(are_there) and rest < most_step):
        logs[logs > 0] += rest
    return np.exp(logs)


def distances(turnings: Sequence[Turning], prices: Floats) -> Floats:
    """For each BS, the logarithm of the most that a price has moved since its beams were made."""
    moves = np.tile(np.log(prices), (len(turnings), 1))
    for move, each in zip(moves, turnings, strict=True):
        move[each.rows] -= each.logs
    return np.asarray(np.abs(moves).max(axis=1))


def normalised(limits: Constraints, prices: Floats, most: float, *, ratios_only: bool) -> Floats:
    """Only ratios matter, once every BS is priced or the limits are spent."""
    is_finite, offsets = np.isfinite(limits.bounds_w), limits.offsets
    prices = np.where(limits.can_bind, prices, 1.0)
    if is_finite.all():
        prices = (prices - offsets) / prices[offsets == 0].min() + offsets
    if prices.max() > most or (ratios_only and not is_finite.all()):
        lifted = limits.can_bind & ((prices > 1) | (prices.max() == 1))
        prices = np.where(lifted, prices * (most / prices.max()), 1.0)
    return np.where(prices < 1 + 1e-12, 1.0, prices)


def price_of_limits_w(limits: Constraints, prices: Floats, most: float, use_w: Floats) -> float:
    """Beams that cost more than this at these prices cannot keep to the limits."""
    # Beside the ceiling, a BS with no price has no bearing, and is granted its `use_w`.
    counted = (prices > 1) | (not is_at(prices.max(), most))
    return float((prices - limits.offsets) @ np.where(counted, limits.bounds_w, use_w))


def near_limits(limits: Constraints, point: Point, prices: Floats, reach: float) -> Indices:
    """Those whose price is above 1, or would be at `reach` times their use."""
    if np.isinf(limits.bounds_w).all():
        return np.empty(0, dtype=np.intp)
    is_near = reach * limits.use_w(point.power_w) > limits.bounds_w
    return np.flatnonzero((prices > 1) | (is_near & limits.can_bind))


def _turned(
    turnings: Sequence[Turning], prices: Floats, use_w: Floats, present_cost_w: float
) -> tuple[Floats, Floats]:
    """The limits' use and the cost's curvature, once all beams are made for these prices."""
    logs, use_w, curvature = np.log(prices), use_w.copy(), np.zeros((len(prices),) * 2)
    for rows, assumed, relative, cost_w in turnings:
        term, lag = relative * (cost_w or present_cost_w), logs[rows] - assumed
        if cost_w is None:
            use_w[rows] -= term @ lag / prices[rows]
        else:
            # At a fixed scale, the cost is nearly quadratic in the square roots of the prices.
            # To first order, what old beams waste would lift coupled prices without end.
            roots = np.exp(lag / 2)
            use_w[rows] -= term @ (2 * (roots - 1)) / np.exp(assumed + lag / 2)
            term = term * np.outer(roots, roots)
        curvature[np.ix_(rows, rows)] += term
    return use_w, curvature


def stepped(
    limits: Constraints,
    keys: Indices,
    turnings: Sequence[Turning],
    point: Point,
    prices: Floats,
    dampings: Dampings,
    aim: Aim,
) -> tuple[Floats, Dampings]:
    """The next prices."""
    use_w, aims_w, dear = limits.use_w(point.power_w), limits.bounds_w, prices > 1
    inside = np.full(len(prices), aim.tol / 10)
    if point.balanced is None:
        # Beams that need any more than a limit certify nothing, so aim inside by what `tol` allows.
        # All must find the same aim: those of protocol 1.1 too, and those whose views differ.
        total_w, charge_w = float(point.power_w.sum()), float((prices - 1)[dear] @ aims_w[dear])
        common = inside * total_w / max(total_w, charge_w)
        inside = common if aim.is_common else aim.tol / 2 / prices
        aims_w = aims_w * (1 - inside)
    free = np.flatnonzero(dear | ((use_w > aims_w) & limits.can_bind))
    # Where only ratios matter, the dearest holds still.
    is_held = aim.ratios_only and (dear.all() or is_at(prices.max(), aim.most_price))
    held = [int(prices.argmax())] * bool(is_held)
    free = np.setdiff1d(free, [*held, *aim.given])
    # Where beams cannot turn, even rounding would send the prices far.
    if (np.abs(use_w / aims_w - 1) < inside / 10)[free].all():
        return prices, dampings
    logs = np.log(prices)
    use_w, curvature = _turned(turnings, prices, use_w, point.cost_w)
    highest = math.log(aim.most_price) - logs[free] + aim.most_step * aim.ratios_only
    curvature = curvature[np.ix_(free, free)]
    # Coupled prices can go far together, but BSs whose views differ may not go together.
    room_w = prices * (np.abs(use_w - aims_w) + aim.most_upset * aims_w)
    longest = 1 / (np.abs(curvature) / room_w[free, None]).max(axis=0, initial=1 / aim.most_step)
    box = np.maximum(-longest, -logs[free]), np.clip(highest, 0, longest)
    step = price_step(prices[free], use_w[free], aims_w[free], curvature, box)
    moving = keys[[*free.tolist(), *held]].tolist()
    damping = Damping(*np.array([dampings.get(key, (1.0, 0.0)) for key in moving]).T)
    # Beside the next dearest, that one moves too. Two that took turns would never be seen to swing.
    steps = np.append(step, [-step[prices[free].argmax()]] * len(held))
    shares, _ = damping.after(steps, aim.most_share)
    # A damped step would only ever approach the floor or the ceiling.
    is_end = np.isclose(step, -logs[free], 1e-12, 0) | np.isclose(step, highest, 1e-12, 0)
    is_end &= (step < 0) | (not aim.ratios_only)
    logs[free] += np.where(is_end, step, np.clip(shares[: len(free)] * step, *box))
    pairs = zip(shares.tolist(), steps.tolist(), strict=True)
    return np.exp(logs), {**dampings, **dict(zip(moving, pairs, strict=True))}
