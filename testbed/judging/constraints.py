"""What the base stations say of the limits that they keep."""

from collections.abc import Iterable, Mapping

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.constraints import of_key
from cellbeam.problem import Problem
from cellbeam.result import LimitUse
from protocol.peers import bs_index, bs_name
from protocol.wire.messages import UserTelemetry
from testbed.judging.assessment import Snapshot


def stated_limits(
    snapshot: Snapshot, power_w: Mapping[int, Floats] | None = None
) -> list[LimitUse]:
    """Added up over the BSs, for the powers on air or else these, by BS.

    A shared limit gets its highest price, since a bound holds for any price above a BS's own.
    """
    rows: dict[int, tuple[float, float, float]] = {}
    for name, station in snapshot.stations.items():
        bs = bs_index(name)
        sent_w = np.array(station.power_w) if power_w is None else power_w[bs]
        if station.cap_w:
            rows[bs] = station.cap_w, float(sent_w.sum()), (station.price or 1.0) - 1
        if station.limits is not None:
            keys, bounds_w, scales, prices, loads = station.limits.numbers
            own = np.column_stack(
                [bounds_w * scales, loads @ sent_w * scales, (prices - 1) / scales]
            )
            for key, (bound_w, use_w, price) in zip(keys.tolist(), own.tolist(), strict=True):
                _, before_w, highest = rows.get(key, (0.0, 0.0, 0.0))
                rows[key] = bound_w, before_w + use_w, max(price, highest)
    return [_use(key, *rows[key]) for key in sorted(rows)]


def stated_prices(problem: Problem, snapshot: Snapshot) -> tuple[Floats, Floats]:
    """The price of a watt at each BS, and the charge for each of the problem's other limits."""
    prices = {(use.kind, use.bs, use.number): use.price for use in stated_limits(snapshot)}
    table, caps = problem.constraints, [prices.get(of_key(bs), 0) for bs in range(problem.bs_count)]
    charges = np.array([prices.get(each[:3], 0.0) for each in table.constraints])
    return 1.0 + np.array(caps), charges * table.scales


def are_kept(limits: Iterable[LimitUse], slack: float = 1e-14) -> bool:
    return all(use.use_w <= use.bound_w * (1 + slack) for use in limits)


def unkept(snapshot: Snapshot, problem: Problem | None = None) -> str:
    """A limit that a BS on air does not know of, in words. User nodes name the shared ones."""
    asked: list[tuple[int, Iterable[int]]] = []
    for report in snapshot.telemetry.values():
        if isinstance(report, UserTelemetry):
            asked += [(each.key, each.stations) for each in report.protects or ()]
    asked += [(each.key, each.terms) for each in problem.constraints.constraints] if problem else []
    on_air = {name: station for name, station in snapshot.stations.items() if station.users}
    kept = {name: {*each.limits.keys} if each.limits else set() for name, each in on_air.items()}
    for key, stations in asked:
        for name in (name for name in map(bs_name, stations) if key not in kept.get(name, {key})):
            label = _use(key, 0.0, 0.0, 0.0).label
            return f"{name} does not keep the limit of {label}; before protocol 1.2, none can"
    return ""


def _use(key: int, bound_w: float, use_w: float, price: float) -> LimitUse:
    kind, bs, number = of_key(key)
    return LimitUse(kind=kind, bs=bs, number=number, bound_w=bound_w, use_w=use_w, price=price)
