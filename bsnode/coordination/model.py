"""The model of a view: its reports as the engine's fixed beams, with the rest taken as given."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellbeam.arrays import Floats, Indices, Mask
from cellbeam.engine.agreeing import Turning, distances
from cellbeam.engine.constraints import Constraints
from cellbeam.engine.point import FixedBeams
from protocol.wire.gain_report import GainReport, stations_of, unpack_table


@dataclass(frozen=True)
class Model:
    """M base stations that have users, and their U users."""

    reports: tuple[GainReport, ...]  # [M]
    keys: Indices  # [U], ascending
    limits: Constraints  # [L]: the M caps come first
    limit_keys: Indices  # [L], ascending
    gains: Floats  # [U, U]: what the row's user receives for a watt on the column's beam
    outside_costs: Floats  # [U]: of a watt on each beam, to users outside, at the duals last used
    targets: Floats
    noise_w: Floats  # with what BSs outside were last heard to add
    duals: Floats  # for which the beams were made

    @classmethod
    def of(cls, known: Sequence[GainReport]) -> "Model":
        """`known` is in order of BSs, and at least one of them has users."""
        reports = tuple(report for report in known if report.user_count)
        counts, inside = [s.user_count for s in reports], {report.bs for report in known}
        keys = np.concatenate([report.numbers.keys[: report.user_count] for report in reports])
        gains, (costs, noise_w, duals) = np.zeros((len(keys),) * 2), np.zeros((3, len(keys)))
        stations, top = np.array(sorted(inside)), 0
        for report in reports:
            numbers, own = report.numbers, slice(top, top := top + report.user_count)
            noise_w[own], duals[own] = numbers.noise_w, numbers.duals[: report.user_count]
            places, found = _find(keys, numbers.keys)
            gains[places[found], own] = numbers.gains.T[found]
            if not found.all():
                # A user whom its own BS no longer lists has left, and costs nothing.
                beyond = ~_find(stations, stations_of(numbers.keys))[1]
                costs[own] = numbers.gains @ (numbers.duals * beyond)
            if report.sources and not inside.issuperset(report.sources):
                heard_w = unpack_table(report.heard_w, report.user_count, report.sources)
                noise_w[own] += heard_w @ [bs not in inside for bs in report.sources]
        targets = np.concatenate([report.numbers.targets for report in reports])
        return cls(reports, keys, *_limits(reports, counts), gains, costs, targets, noise_w, duals)

    @cached_property
    def stated_prices(self) -> Floats:
        prices = np.ones(len(self.limit_keys))
        prices[: len(self.reports)] = [report.price for report in self.reports]
        for stated in (report.limits.numbers for report in self.reports if report.limits):
            np.maximum.at(prices, self.rows(stated.keys)[0], stated.prices)
        return prices

    @cached_property
    def turnings(self) -> list[Turning]:
        """One for each report."""
        turnings = []
        for report in self.reports:
            keys, prices, curvature = report.turning
            rows, found = self.rows(keys)
            known = rows[found], np.log(prices[found]), curvature[found][:, found]
            turnings.append(Turning(*known, report.cost_w))
        return turnings

    def price_distances(self, prices: Floats) -> Floats:
        """`[U]`: how far these are from the prices behind each user's dual, as a logarithm."""
        return distances(self.turnings, prices).repeat([each.user_count for each in self.reports])

    def find(self, keys: Indices) -> tuple[Indices, Mask]:
        """Each user's place in the model, and whether it is there at all."""
        return _find(self.keys, keys)

    def rows(self, limit_keys: Indices) -> tuple[Indices, Mask]:
        """The same for limits."""
        return _find(self.limit_keys, limit_keys)

    def at(self, prices: Floats) -> FixedBeams:
        costs = self.limits.costs(prices) + self.outside_costs
        return FixedBeams(self.gains, self.targets, self.noise_w, costs)


def _limits(reports: Sequence[GainReport], counts: list[int]) -> tuple[Constraints, Indices]:
    owners, stations = np.repeat(np.arange(len(reports)), counts), [report.bs for report in reports]
    caps_w = np.array([report.cap_w or np.inf for report in reports])
    implied = tuple(at for at, report in enumerate(reports) if report.implied)
    caps = Constraints.caps(owners, caps_w, implied)
    stated = {at: report.limits.numbers for at, report in enumerate(reports) if report.limits}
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
