"""The model of a view: its sheets as the engine's fixed beams, with the rest taken as given."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellbeam.arrays import Floats, Indices, Mask
from cellbeam.engine.agreeing import Turning
from cellbeam.engine.constraints import Constraints
from cellbeam.engine.point import FixedBeams
from protocol.wire.sheet import Sheet, stations_of, unpack_table


@dataclass(frozen=True)
class Model:
    """M base stations that have users, and their U users."""

    sheets: tuple[Sheet, ...]  # [M]
    keys: Indices  # [U], ascending
    limits: Constraints  # [L]: the M caps come first
    limit_keys: Indices  # [L], ascending
    gains: Floats  # [U, U]: what the row's user receives for a watt on the column's beam
    outside_costs: Floats  # [U]: of a watt on each beam, to users outside, at the duals last used
    targets: Floats
    noise_w: Floats  # with what BSs outside were last heard to add
    duals: Floats  # for which the beams were made

    @classmethod
    def of(cls, known: Sequence[Sheet]) -> "Model":
        """`known` is in order of BSs, and at least one of them has users."""
        sheets = tuple(sheet for sheet in known if sheet.user_count)
        counts, inside = [s.user_count for s in sheets], {sheet.bs for sheet in known}
        keys = np.concatenate([sheet.numbers.keys[: sheet.user_count] for sheet in sheets])
        gains, (costs, noise_w, duals) = np.zeros((len(keys),) * 2), np.zeros((3, len(keys)))
        stations, top = np.array(sorted(inside)), 0
        for sheet in sheets:
            numbers, own = sheet.numbers, slice(top, top := top + sheet.user_count)
            noise_w[own], duals[own] = numbers.noise_w, numbers.duals[: sheet.user_count]
            places, found = _find(keys, numbers.keys)
            gains[places[found], own] = numbers.gains.T[found]
            if not found.all():
                # A user whom its own BS no longer lists has left, and costs nothing.
                beyond = ~_find(stations, stations_of(numbers.keys))[1]
                costs[own] = numbers.gains @ (numbers.duals * beyond)
            if sheet.sources and not inside.issuperset(sheet.sources):
                heard_w = unpack_table(sheet.heard_w, sheet.user_count, sheet.sources)
                noise_w[own] += heard_w @ [bs not in inside for bs in sheet.sources]
        targets = np.concatenate([sheet.numbers.targets for sheet in sheets])
        return cls(sheets, keys, *_limits(sheets, counts), gains, costs, targets, noise_w, duals)

    @cached_property
    def stated_prices(self) -> Floats:
        prices = np.ones(len(self.limit_keys))
        prices[: len(self.sheets)] = [sheet.price for sheet in self.sheets]
        for stated in (sheet.limits.numbers for sheet in self.sheets if sheet.limits):
            np.maximum.at(prices, self.rows(stated.keys)[0], stated.prices)
        return prices

    @cached_property
    def turnings(self) -> list[Turning]:
        """One for each sheet."""
        turnings = []
        for sheet in self.sheets:
            keys, prices, curvature = sheet.turning
            rows, found = self.rows(keys)
            known = rows[found], np.log(prices[found]), curvature[found][:, found]
            turnings.append(Turning(*known, sheet.cost_w))
        return turnings

    def find(self, keys: Indices) -> tuple[Indices, Mask]:
        """Each user's place in the model, and whether it is there at all."""
        return _find(self.keys, keys)

    def rows(self, limit_keys: Indices) -> tuple[Indices, Mask]:
        """The same for limits."""
        return _find(self.limit_keys, limit_keys)

    def at(self, prices: Floats) -> FixedBeams:
        costs = self.limits.costs(prices) + self.outside_costs
        return FixedBeams(self.gains, self.targets, self.noise_w, costs)


def _limits(sheets: Sequence[Sheet], counts: list[int]) -> tuple[Constraints, Indices]:
    owners, stations = np.repeat(np.arange(len(sheets)), counts), [sheet.bs for sheet in sheets]
    caps = Constraints.caps(owners, np.array([sheet.cap_w or np.inf for sheet in sheets]))
    stated = {at: sheet.limits.numbers for at, sheet in enumerate(sheets) if sheet.limits}
    if not stated:
        return caps, np.array(stations)
    keys = np.unique(np.concatenate([each.keys for each in stated.values()]))
    bounds_w, entries = np.full(len(keys), np.inf), []
    for at, each in stated.items():
        rows, users = keys.searchsorted(each.keys), np.flatnonzero(owners == at)
        np.minimum.at(bounds_w, rows, each.bounds_w)
        entries.append((rows.repeat(len(users)), np.tile(users, len(rows)), each.loads.ravel()))
    rows, users, loads = map(np.concatenate, zip(*entries, strict=True))
    return caps.and_also(bounds_w, rows, users, loads), np.append(stations, keys)


def _find(ascending: Indices, values: Indices) -> tuple[Indices, Mask]:
    places = np.minimum(ascending.searchsorted(values), len(ascending) - 1)
    return places, ascending[places] == values
