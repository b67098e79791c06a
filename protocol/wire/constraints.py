"""Limits beyond a BS's total power, as nodes tell each other of them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from cellbeam import limits
from cellbeam.arrays import Floats, Indices
from protocol.wire.fields import MAX_VALUE, CachingWire, Count, Price, Stations, Wire

MAX_LIMITS = 4096  # that one BS keeps
Keys = Annotated[tuple[Count, ...], Field(max_length=MAX_LIMITS)]
Bound = Annotated[float, Field(ge=1 / MAX_VALUE, le=MAX_VALUE)]


class SharedLimit(Wire):
    """A limit on what several BSs transmit together, such as a protected receiver's."""

    key: Count
    bound_w: Bound
    scale: Bound  # the bound and the matrices have been divided by it
    stations: Stations  # that load it
    matrix: bytes | None = Field(default=None, max_length=8 * limits.MAX_ANTENNAS**2)


class Protect(Wire):
    """User node to each BS that its protected receivers hear: their limits, with its matrices."""

    type: Literal["protect"] = "protect"
    limits: tuple[SharedLimit, ...] = Field(max_length=MAX_LIMITS // 2)


class LoadNumbers(NamedTuple):
    keys: Indices  # [L]
    bounds_w: Floats
    scales: Floats
    prices: Floats
    loads: Floats  # [L, K]: of a watt on each beam


class Loads(CachingWire):
    """The limits that a BS keeps, their prices, and how its beams load them."""

    keys: Keys = Field(min_length=1)
    values: bytes

    @classmethod
    def of(cls, numbers: LoadNumbers) -> Self:
        table = np.minimum(np.column_stack(numbers[1:]), MAX_VALUE)
        return cls(keys=tuple(numbers.keys.tolist()), values=table.astype("<f8").tobytes())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.keys)
        if len({*self.keys}) < count or len(self.values) % (8 * count):
            raise ValueError("values must hold one row for each key, and no key may come twice")
        if min(self.keys) < limits.MAX_BASE_STATIONS:
            raise ValueError("a key so low stands for a BS's cap")
        table = np.frombuffer(self.values, "<f8").reshape(count, -1)
        if table.shape[1] < 3 or not (table.min() >= 0 and table.max() <= MAX_VALUE):
            raise ValueError(f"values must lie between 0 and {MAX_VALUE:g}")
        if not (table[:, :2].all() and 1 <= table[:, 2].min() <= table[:, 2].max() <= 1e12):
            raise ValueError("bounds and scales must be positive, and prices from 1 to 1e12")
        return self

    @cached_property
    def numbers(self) -> LoadNumbers:
        table = np.frombuffer(self.values, "<f8").reshape(len(self.keys), -1)
        bounds_w, scales, prices = table[:, :3].T
        return LoadNumbers(np.array(self.keys), bounds_w, scales, prices, table[:, 3:])

    def require_beams(self, count: int) -> None:
        if self.numbers.loads.shape[1] != count:
            raise ValueError("there must be a load for each limit and user")


def require_curvature(keys: Sequence[int], prices: Sequence[float], curvature: bytes) -> None:
    if len(prices) != len(keys) or len(curvature) != 8 * len(keys) ** 2:
        raise ValueError("prices and curvature must fit the list of what is priced")
    if keys and not np.abs(np.frombuffer(curvature, "<f8")).max() <= MAX_VALUE:
        raise ValueError(f"the curvature must lie within ±{MAX_VALUE:g}")


class Pricing(Wire):
    """A report's `priced`, `prices` and `curvature`, where not all that is priced is a BS's cap."""

    priced: Keys
    prices: tuple[Price, ...]
    curvature: bytes

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_curvature(self.priced, self.prices, self.curvature)
        return self
