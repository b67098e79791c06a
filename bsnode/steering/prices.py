"""Newton's method on the prices that keep every BS to its cap, from a model of the whole network.

A sheet says for which prices its beams were made, and how they would turn for others. So the step
is right however old each sheet is, and BSs that hold the same sheets take the same step.
"""

import numpy as np

from bsnode.steering import tuning
from bsnode.steering.model import Limit, Model, Point
from cellbeam.arrays import Floats, Indices
from cellbeam.maths.pricing import box_maximum

_AT_CEILING = tuning.MAX_PRICE * (1 - 1e-9)


def agreed_prices(model: Model, *, max_min: bool) -> Floats:
    """The geometric mean of the prices that the sheets were made for."""
    if np.isinf(model.caps_w).all():
        return np.ones(len(model.sheets))
    logs = [_log_prices(model, at) for at, s in enumerate(model.sheets) if s.share is not None]
    prices = np.exp(np.mean(logs, axis=0)) if logs else model.stated_prices
    return _normalised(model, prices, caps_bind=max_min)


def price_of_caps_w(model: Model, prices: Floats) -> float:
    """Beams that cost more than this at these prices cannot keep to the caps."""
    if prices.max() < _AT_CEILING:
        return float(prices @ model.caps_w)
    # Beside the ceiling, the watts of a BS with no price are as good as free.
    return float(prices[prices > 1] @ model.caps_w[prices > 1])


def near_caps(point: Point) -> Indices:
    """The places of the BSs whose price is above 1, or may soon be."""
    caps_w = point.model.caps_w
    if np.isinf(caps_w).all():
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero((point.prices > 1) | (point.bs_power_w > tuning.NEAR_CAP * caps_w))


class PriceSearch:
    """Remembers only how far each price may step."""

    def __init__(self) -> None:
        self._steps: dict[int, tuple[float, float]] = {}  # by BS: its radius, and its last step

    def start_over(self) -> None:
        self._steps = {}

    def step(self, point: Point, tol: float) -> Floats:
        model, prices, caps_bind = point.model, point.prices, point.limit is Limit.CAPS
        excess_w = point.bs_power_w - _aims_w(point, tol)
        free = np.flatnonzero((prices > 1) | (excess_w > 0))
        if caps_bind and (prices > 1).all() | (prices.max() >= _AT_CEILING):
            free = free[free != prices.argmax()]  # only ratios matter, so one holds still
        if not free.size:
            return prices
        logs = np.log(prices)
        slope, bend = prices[free] * excess_w[free] / point.cost_w, np.zeros((len(logs),) * 2)
        for place, sheet in enumerate(model.sheets):
            if sheet.priced:
                places, found = _places(model, sheet.priced)
                own_bend = np.zeros_like(bend)
                own_bend[np.ix_(places, places)] = sheet.curvature_table[np.ix_(found, found)]
                slope -= (own_bend @ (logs - _log_prices(model, place)))[free]
                bend += own_bend
        bend = bend[np.ix_(free, free)]
        # Beams that cannot turn, as with one antenna, leave no curvature at all.
        sizes = prices[free] * np.maximum(point.bs_power_w, model.caps_w)[free] / point.cost_w
        bend += np.diag(1e-9 * (sizes + bend.diagonal()))
        stations = [model.sheets[place].bs for place in free.tolist()]
        radius, last = np.array(
            [self._steps.get(bs, (tuning.FIRST_RADIUS, 0.0)) for bs in stations]
        ).T
        highest = np.minimum(radius, np.log(tuning.MAX_PRICE) - logs[free] + radius * caps_bind)
        step = box_maximum(slope, bend, np.maximum(-radius, -logs[free]), np.maximum(highest, 0))
        is_held_back = np.abs(step) > radius / 2
        radius = np.where(
            step * last < 0,
            np.where(is_held_back, radius * tuning.NARROWING, radius),
            np.minimum(radius * np.where(is_held_back, tuning.WIDENING, 1), tuning.MAX_RADIUS),
        )
        step = np.clip(step, -radius, radius)
        self._steps = dict(
            zip(stations, zip(radius.tolist(), step.tolist(), strict=True), strict=True)
        )
        logs[free] += step
        return _normalised(model, np.exp(logs), caps_bind=caps_bind)


def _aims_w(point: Point, tol: float) -> Floats:
    """Beams that need any more than a cap certify nothing, so aim inside by what `tol` allows."""
    caps_w, dear = point.model.caps_w, point.prices > 1
    if point.limit is not Limit.NONE:
        return caps_w
    total_w, charge_w = float(point.power_w.sum()), float((point.prices - 1)[dear] @ caps_w[dear])
    return caps_w * (1 - tol / 10 * total_w / max(total_w, charge_w))


def _normalised(model: Model, prices: Floats, *, caps_bind: bool) -> Floats:
    capped = np.isfinite(model.caps_w)
    prices = np.where(capped, prices, 1.0)
    if capped.all():
        prices = prices / prices.min()
    if prices.max() > tuning.MAX_PRICE or (caps_bind and not capped.all()):
        lifted = capped & ((prices > 1) | (prices.max() == 1))
        prices = np.where(lifted, prices * (tuning.MAX_PRICE / prices.max()), 1.0)
    return np.where(prices < 1 + 1e-12, 1.0, prices)


def _log_prices(model: Model, place: int) -> Floats:
    logs, sheet = np.zeros(len(model.sheets)), model.sheets[place]
    if sheet.priced and sheet.prices:
        places, found = _places(model, sheet.priced)
        logs[places] = np.log(sheet.prices)[found]
    return logs


def _places(model: Model, stations: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """Finds those `stations` that are in the model: their places there, and in `stations`."""
    found = [at for at, bs in enumerate(stations) if bs in model.places]
    return [model.places[stations[at]] for at in found], found
