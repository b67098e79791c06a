"""Linear limits on power, `Σ_u load[l, u] · p_u ≤ bound[l]`, as fixed beams load them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cellbeam.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Constraints:
    """L limits on U beams, as the entries of the sparse matrix of loads.

    The first are the BSs' caps. Every BS has one, if only an infinite one, and its price includes
    the watt itself, so a cap that does not bind has the price 1. So that all prices can take
    relative steps, any other limit that does not bind has the price 1 too, and charges 1 less.
    """

    bounds_w: Floats  # [L]
    rows: Indices  # of each entry: its limit,
    users: Indices  # its beam,
    loads: Floats  # and what a watt on that beam adds to that limit's use
    offsets: Floats  # [L]: of each price, the part that is not charged
    # Caps that follow from other limits. A price on both would have no one best value.
    implied: tuple[int, ...] = ()

    @classmethod
    def caps(cls, serving_bs: Indices, caps_w: Floats, implied: tuple[int, ...] = ()) -> Self:
        users, loads = np.arange(len(serving_bs)), np.ones(len(serving_bs))
        return cls(caps_w, serving_bs, users, loads, np.zeros(len(caps_w)), implied)

    @property
    def can_bind(self) -> Mask:
        """`[L]`: those that may have a price above 1."""
        can_bind = np.isfinite(self.bounds_w)
        can_bind[list(self.implied)] = False
        return can_bind

    def and_also(self, bounds_w: Floats, rows: Indices, users: Indices, loads: Floats) -> Self:
        """With further limits after these. Their `rows` count from 0."""
        more = bounds_w, rows + len(self.bounds_w), users, loads, np.ones(len(bounds_w))
        own = self.bounds_w, self.rows, self.users, self.loads, self.offsets
        joined: list[Any] = [*map(np.append, own, more), self.implied]
        return type(self)(*joined) if len(bounds_w) else self

    def costs(self, prices: Floats) -> Floats:
        """`[U]`: what a watt on each beam costs."""
        charged = (prices - self.offsets)[self.rows]
        return np.bincount(self.users, charged * self.loads).astype(np.float64)

    def use_w(self, power_w: Floats) -> Floats:
        """`[L]`: how much of each limit these powers use."""
        used_w = np.bincount(self.rows, power_w[self.users] * self.loads, len(self.bounds_w))
        return used_w.astype(np.float64)

    def charges(self, prices: Floats, chosen: Indices) -> Floats:
        """`[U, F]`: what each of F chosen limits adds to the cost of a watt on each beam."""
        entries, columns = np.nonzero(self.rows[:, None] == chosen)
        charges = np.zeros((self.users.max() + 1, len(chosen)))
        charges[self.users[entries], columns] = self.loads[entries] * prices[chosen][columns]
        return charges
