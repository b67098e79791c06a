"""Takes the engine's step on the prices of the caps in a view.

A sheet says for which prices its beams were made, and how they would turn for others. So the step
is right however old each sheet is, and BSs that hold the same sheets take the same step.
"""

from collections.abc import Mapping

import numpy as np

from bsnode.steering import tuning
from bsnode.steering.model import Model
from cellbeam.arrays import Floats, Indices
from cellbeam.engine.point import Point
from cellbeam.engine.prices import Damping, price_step

Dampings = Mapping[int, tuple[float, float]]  # by BS: the engine's `Damping` of its price


def is_at(price: float, most: float) -> bool:
    return bool(price >= most * (1 - 1e-9))


def agreed_prices(model: Model, most: float, *, max_min: bool) -> Floats:
    """The geometric mean of the prices that the sheets of a whole view were made for."""
    if np.isinf(model.caps.bounds_w).all():
        return np.ones(len(model.sheets))
    logs = [_assumed(model, at)[0] for at, s in enumerate(model.sheets) if s.share is not None]
    prices = np.exp(np.mean(logs, axis=0)) if logs else model.stated_prices
    return normalised(model, prices, most, caps_bind=max_min)


def normalised(model: Model, prices: Floats, most: float, *, caps_bind: bool) -> Floats:
    """In a whole view only ratios matter, once every BS is priced or the caps are spent."""
    capped = np.isfinite(model.caps.bounds_w)
    prices = np.where(capped, prices, 1.0)
    if capped.all():
        prices = prices / prices.min()
    if prices.max() > most or (caps_bind and not capped.all()):
        lifted = capped & ((prices > 1) | (prices.max() == 1))
        prices = np.where(lifted, prices * (most / prices.max()), 1.0)
    return np.where(prices < 1 + 1e-12, 1.0, prices)


def price_of_caps_w(model: Model, prices: Floats, most: float, use_w: Floats) -> float:
    """Beams that cost more than this at these prices cannot keep to the caps."""
    # Beside the ceiling, a BS with no price has no bearing, and is granted its `use_w`.
    counted = (prices > 1) | (not is_at(prices.max(), most))
    return float(prices[counted] @ model.caps.bounds_w[counted] + use_w[~counted].sum())


def near_caps(model: Model, point: Point, prices: Floats, reach: float) -> Indices:
    """The places of the BSs whose price is above 1, or would be at `reach` times their power."""
    caps = model.caps
    if np.isinf(caps.bounds_w).all():
        return np.empty(0, dtype=np.intp)
    is_near = reach * caps.use_w(point.power_w) > caps.bounds_w
    return np.flatnonzero((prices > 1) | is_near)


def stepped(
    model: Model,
    point: Point,
    prices: Floats,
    dampings: Dampings,
    most: float,
    tol: float,
    *,
    is_whole: bool = False,
    caps_bind: bool = False,
    is_paced: bool = False,
) -> tuple[Floats, Dampings]:
    """The next prices, of `most` or less. With `caps_bind`, the point spends the price of all.

    With `is_paced` the curvature lacks a part, which the length of the steps must make up for.
    """
    use_w, aims_w, dear = model.caps.use_w(point.power_w), model.caps.bounds_w, prices > 1
    inside = np.full(len(prices), tol / 10)
    if point.balanced is None:
        # Beams that need any more than a cap certify nothing, so aim inside by what `tol` allows.
        # All must find the same aim: those of protocol 1.1 too, and those whose views differ.
        total_w, charge_w = float(use_w.sum()), float((prices - 1)[dear] @ aims_w[dear])
        inside = inside * total_w / max(total_w, charge_w) if is_whole else tol / 2 / prices
        aims_w = aims_w * (1 - inside)
    free = np.flatnonzero(dear | (use_w > aims_w))
    # Where only ratios matter, the dearest holds still.
    held = [int(prices.argmax())] * bool(caps_bind and dear.all() | is_at(prices.max(), most))
    free = np.setdiff1d(free, held)
    # Where beams cannot turn, even rounding would send the prices far.
    if (np.abs(use_w / aims_w - 1) < inside / 10)[free].all():
        return prices, dampings
    logs, curvature = np.log(prices), np.zeros((len(prices),) * 2)
    for place, sheet in enumerate(model.sheets):
        if sheet.priced:
            assumed, places, found = _assumed(model, place)
            # In a whole view the scale of all prices may have changed since.
            term = sheet.curvature_table[np.ix_(found, found)] * (sheet.cost_w or point.cost_w)
            use_w[places] -= term @ (logs - assumed)[places] / prices[places]
            curvature[np.ix_(places, places)] += term
    highest = np.log(most) - logs[free] + tuning.MAX_STEP * caps_bind
    box = np.maximum(-tuning.MAX_STEP, -logs[free]), np.clip(highest, 0, tuning.MAX_STEP)
    step = price_step(prices[free], use_w[free], aims_w[free], curvature[np.ix_(free, free)], box)
    stations = [model.sheets[place].bs for place in (*free.tolist(), *held)]
    damping = Damping(*np.array([dampings.get(bs, (1.0, 0.0)) for bs in stations]).T)
    # Beside the next dearest, that one moves too. Two that took turns would never be seen to swing.
    steps = np.append(step, [-step[prices[free].argmax()]] * len(held))
    shares, _ = damping.after(steps, tuning.GROWTH if is_paced else 1.0)
    logs[free] += np.where(step == -logs[free], step, np.clip(shares[: len(free)] * step, *box))
    pairs = zip(shares.tolist(), steps.tolist(), strict=True)
    return np.exp(logs), {**dampings, **dict(zip(stations, pairs, strict=True))}


def _assumed(model: Model, place: int) -> tuple[Floats, list[int], list[int]]:
    """The logarithms of a sheet's prices, and where its priced BSs are: here, and in its list."""
    logs, sheet = np.zeros(len(model.sheets)), model.sheets[place]
    found = [at for at, bs in enumerate(sheet.priced or ()) if bs in model.places]
    places = [model.places[(sheet.priced or ())[at]] for at in found]
    logs[places] = np.log(sheet.prices or ())[found]
    return logs, places, found
