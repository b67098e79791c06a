"""The gain report, `sheet` on the wire, from which BSs find duals, prices, powers and blame."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from cellbeam import limits
from cellbeam.arrays import Floats, Indices
from protocol.wire.constraints import Loads, Pricing, require_curvature
from protocol.wire.fields import (
    MAX_VALUE,
    BsIndex,
    Count,
    Price,
    Stations,
    Users,
    Value,
    Values,
    Wire,
)

MAX_REPORT_USERS = 1024  # of a view, and of the columns of a report that is sent
CALM_HOPS = 3  # from the nearest trouble, or more
MAX_PHASE = 2**53


class ReportNumbers(NamedTuple):
    """A report's arrays, for K own users and C columns, of which the own users come first."""

    keys: Indices  # [C], see `user_keys`
    targets: Floats  # [K], as ratios
    noise_w: Floats  # [K]
    duals: Floats  # [C], for which the beams were made
    gains: Floats  # [K, C]: what a watt on each beam delivers to each user


def user_keys(bs: int, users: Sequence[int]) -> Indices:
    """One key for each (BS, user), since in a handover two BSs claim one user."""
    return np.array(users, dtype=np.int64) + (bs << 32)


def stations_of(keys: Indices) -> Indices:
    return keys >> 32


def users_of(keys: Indices) -> Indices:
    return keys & (2**32 - 1)


@lru_cache(maxsize=256)  # flags change more often than numbers
def _report_numbers(bs: int, count: int, columns: bytes, values: bytes) -> ReportNumbers:
    width = len(columns) // 8
    if len(columns) % 8 or len(values) != 8 * (2 * count + width + count * width) or width < count:
        raise ValueError("values must fit the columns")
    keys, reals = np.frombuffer(columns, "<i8"), np.frombuffer(values, "<f8")
    if not ((reals >= 0) & (reals <= MAX_VALUE)).all() or not reals[: 2 * count].all():
        raise ValueError(f"values must lie between 0 and {MAX_VALUE:g}")
    own = keys[:count]
    if (stations_of(own) != bs).any() or (own[1:] <= own[:-1]).any():
        raise ValueError("the first columns must be the sender's users, in order")
    targets, noise_w, duals, gains = np.split(reals, [count, 2 * count, 2 * count + width])
    return ReportNumbers(keys, targets, noise_w, duals, gains.reshape(count, width))


def unpack_table(packed: bytes | None, user_count: int, sources: Sequence[int] | None) -> Floats:
    """`[users, sources]`, in watts, and read-only. Raises ValueError."""
    return _table(packed or b"", (user_count, len(sources or ())))


@lru_cache(maxsize=256)  # a table is checked when made, when relayed and when used
def _table(packed: bytes, shape: tuple[int, int]) -> Floats:
    if len(packed) != 8 * shape[0] * shape[1]:
        raise ValueError("the table must have an entry for each user and source")
    table = np.frombuffer(packed, "<f8")
    if table.size and not 0 <= table.min() <= table.max() <= MAX_VALUE:
        raise ValueError(f"the table must lie between 0 and {MAX_VALUE:g}")
    return table.reshape(shape)


class GainReport(Wire):
    """One BS's part of the shared model: what its beams deliver, and what they were made for."""

    bs: BsIndex
    user_count: Count
    columns: bytes = Field(max_length=16 * limits.MAX_USERS)
    values: bytes
    lone_w: Value  # what its users would need with no interference
    cap_w: float | None = Field(default=None, gt=0, le=MAX_VALUE)
    price: Price = 1.0
    neighbours: Stations = ()  # whose reports it gets at first hand
    asks: Count = 0  # changes with its users and their targets
    channels: Count = 0  # changes with anything that they report

    # Only from a model of the whole network, but for the prices and their curvature.
    roster: Count | None = None  # a checksum of that model's users
    share: Value | None = None  # of the targets, that its duals stand for
    best_share: Value | None = None  # that any of its users could get, with the budget spent
    priced: Stations | None = None
    prices: tuple[Price, ...] | None = None
    curvature: bytes | None = None
    phase: int | None = Field(default=None, ge=0, le=MAX_PHASE)  # odd while overloaded

    draft: bool | None = None  # made before its neighbours answered
    wide: bool | None = None  # it needs a model of the whole network
    blocked: bool | None = None  # a neighbour of its own shares no report
    owes_trial: bool | None = None
    has_candidate: bool | None = None

    trouble_hops: int | None = Field(default=None, ge=0, le=CALM_HOPS)  # None in protocol 1.1
    partial: bool | None = None  # its view leaves some BSs out
    pinned: Users | None = None  # whose duals are at their ceiling
    cost_w: Value | None = None  # that its curvature is relative to
    sources: Stations | None = None
    heard_w: bytes | None = None  # what each of its users hears from each source
    precision: Value | None = None  # that its measured corrections leave to any model
    error: Value | None = None  # of its users' measurements
    unsure: bool | None = None  # its corrections have yet to settle
    has_older_users: bool | None = None  # whose demands name no sources
    short: bool | None = None  # its users demand more than its cap
    limits: Loads | None = None
    implied: bool | None = None  # its cap only follows from those, and takes no price
    pricing: Pricing | None = None

    # Where BSs choose who serves whom. A cost is the dual that a user needs, over its target.
    costs: Values | None = None  # of its own users
    offered: Users | None = None  # its neighbours' users that it would serve for less
    offers: Values | None = None
    merit: Value | None = None  # of a handover that it waits to make, or is making

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _report_numbers(self.bs, self.user_count, self.columns, self.values)
        unpack_table(self.heard_w, self.user_count, self.sources)
        require_curvature(self.priced or (), self.prices or (), self.curvature or b"")
        if self.limits is not None:
            self.limits.require_beams(self.user_count)
        if len(self.offered or ()) != len(self.offers or ()):
            raise ValueError("there must be one offer for each user offered for")
        if self.costs is not None and len(self.costs) != self.user_count:
            raise ValueError("there must be one cost for each user")
        return self

    @property
    def numbers(self) -> ReportNumbers:
        return _report_numbers(self.bs, self.user_count, self.columns, self.values)

    @property
    def limit_keys(self) -> Indices:
        """Its cap's, and then its other limits'."""
        return np.array([self.bs, *(self.limits.keys if self.limits else ())])

    @property
    def limit_prices(self) -> Floats:
        return np.append(self.price, self.limits.numbers.prices if self.limits else ())

    @property
    def turning(self) -> tuple[Indices, Floats, Floats]:
        """The keys of what it has priced, their prices, and the curvature."""
        said = self.pricing or self
        keys, table = (
            np.array(said.priced or (), np.intp),
            np.frombuffer(said.curvature or b"", "<f8"),
        )
        return keys, np.array(said.prices or ()), table.reshape(len(keys), len(keys))
