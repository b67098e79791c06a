"""The shared model: with every beam fixed, duals and powers are linear algebra on the sheets."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from bsnode.steering import tuning
from cellbeam.arrays import Floats, Indices, Mask
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.perron import perron
from protocol.wire.sheet import Sheet, stations_of


class Limit(Enum):
    """What keeps the users below the share of their targets that was asked for."""

    NONE = auto()
    GROWTH = auto()  # only the pace of the search
    CEILING = auto()
    CAPS = auto()


@dataclass(frozen=True)
class Model:
    """M base stations that have users, and their U users."""

    sheets: tuple[Sheet, ...]  # [M]
    keys: Indices  # [U], ascending
    station: Indices  # [U]: each user's place in `sheets`
    gains: Floats  # [U, U]: what a watt on the row's beam delivers to the column's user
    folded: Floats  # [U]: that beam's cost to users outside the model, at the duals last used
    targets: Floats
    noise_w: Floats
    duals: Floats  # for which the beams were made

    @classmethod
    def of(cls, known: Sequence[Sheet]) -> "Model":
        """`known` is in order of BSs, and at least one of them has users."""
        sheets = tuple(sheet for sheet in known if sheet.user_count)
        numbers = [sheet.numbers for sheet in sheets]
        counts = [sheet.user_count for sheet in sheets]
        keys = np.concatenate([each.keys[:k] for each, k in zip(numbers, counts, strict=True)])
        gains, folded, top = np.zeros((len(keys), len(keys))), np.zeros(len(keys)), 0
        stations = np.array([sheet.bs for sheet in known])
        for each, count in zip(numbers, counts, strict=True):
            places, found = _find(keys, each.keys)
            if found.all():
                gains[top : top + count, places] = each.gains
            else:
                gains[top : top + count, places[found]] = each.gains[:, found]
                # A user whom its own BS no longer lists has left, and costs nothing.
                beyond = ~_find(stations, stations_of(each.keys))[1]
                folded[top : top + count] = each.gains @ (each.duals * beyond)
            top += count
        return cls(
            sheets=sheets,
            keys=keys,
            station=np.repeat(np.arange(len(sheets)), counts),
            gains=gains,
            folded=folded,
            targets=np.concatenate([each.targets for each in numbers]),
            noise_w=np.concatenate([each.noise_w for each in numbers]),
            duals=np.concatenate([e.duals[:k] for e, k in zip(numbers, counts, strict=True)]),
        )

    @cached_property
    def places(self) -> dict[int, int]:
        """Each BS's place in `sheets`."""
        return {sheet.bs: place for place, sheet in enumerate(self.sheets)}

    @cached_property
    def caps_w(self) -> Floats:
        return np.array([sheet.cap_w or np.inf for sheet in self.sheets])

    @cached_property
    def lone_w(self) -> Floats:
        return np.array([sheet.lone_w for sheet in self.sheets])

    @cached_property
    def stated_prices(self) -> Floats:
        return np.array([sheet.price for sheet in self.sheets])

    @cached_property
    def rise(self) -> float:
        """What the duals cost, over what they would with no interference."""
        return max(float(self.duals @ self.noise_w / (self.stated_prices @ self.lone_w)), 1.0)

    def find(self, keys: Indices) -> tuple[Indices, Mask]:
        """Each user's place in the model, and whether it is there at all."""
        return _find(self.keys, keys)

    def solve(self, prices: Floats, goal: float, most_rise: float, caps_w: float) -> "Point":
        """The least cost of `goal` times the targets, or else the most that the budget gives all.

        `most_rise` and `caps_w`, the price of the caps, each bound the cost.
        """
        coupling = Coupling.of(self.gains, self.targets, prices[self.station] + self.folded)
        lone_w = float(prices @ self.lone_w)
        budget_w, limit = min(
            (caps_w, Limit.CAPS),
            (most_rise * lone_w, Limit.CEILING),
            (tuning.GROWTH * self.rise * lone_w, Limit.GROWTH),
            key=lambda bound: bound[0],
        )
        if np.isfinite(goal):
            duals = _scaled(coupling, goal).fixed_point(self.duals)
            if duals is not None and duals @ self.noise_w <= budget_w:
                return Point(self, prices, goal, duals, Limit.NONE)
        matrix = coupling.matrix + np.outer(coupling.offset, self.noise_w / budget_w)
        overload, duals = perron(matrix, coupling.need(self.duals))
        return Point(self, prices, 1 / overload, duals * (budget_w / (duals @ self.noise_w)), limit)


@dataclass(frozen=True)
class Point:
    """What the model's beams give at some prices. Powers make sense only in a whole model."""

    model: Model
    prices: Floats  # [M]
    share: float  # of its target, that every user gets
    duals: Floats
    limit: Limit

    @cached_property
    def cost_w(self) -> float:
        return float(self.duals @ self.model.noise_w)

    @cached_property
    def coupling(self) -> Coupling:
        model = self.model
        return Coupling.of(model.gains, self.share * model.targets, self.prices[model.station])

    @cached_property
    def power_w(self) -> Floats:
        model, prices = self.model, self.prices[self.model.station]
        coupling = Coupling.of(model.gains.T, self.share * model.targets, model.noise_w)
        if (power_w := coupling.fixed_point()) is None:  # at the very limit, by rounding
            matrix = coupling.matrix + np.outer(coupling.offset, prices / self.cost_w)
            power_w = perron(matrix, coupling.offset)[1]
        return np.asarray(power_w * (self.cost_w / (prices @ power_w)))

    @cached_property
    def bs_power_w(self) -> Floats:
        return np.bincount(self.model.station, self.power_w).astype(np.float64)

    def most_blamed(self, count: int) -> Indices:
        """The keys of the users whose targets hold the share down the most."""
        model = self.model
        blame = self.duals * self.power_w * model.gains.diagonal() / model.targets
        chosen = []
        for _ in range(min(count, len(blame))):
            chosen.append(int(np.argmax(blame >= blame.max() * (1 - tuning.BLAME_TIE))))
            blame[chosen[-1]] = -1.0
        return model.keys[chosen]


def _scaled(coupling: Coupling, share: float) -> Coupling:
    return coupling if share == 1 else Coupling(share * coupling.matrix, share * coupling.offset)


def _find(ascending: Indices, values: Indices) -> tuple[Indices, Mask]:
    places = np.minimum(ascending.searchsorted(values), len(ascending) - 1)
    return places, ascending[places] == values
