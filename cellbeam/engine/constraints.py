"""Linear limits on power, `Σ_u load[l, u] · p_u ≤ bound[l]`, as fixed beams load them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellbeam.arrays import Floats, Indices


@dataclass(frozen=True)
class Constraints:
    """L limits on U beams, as the entries of the sparse matrix of loads.

    Every BS has a cap, if only an infinite one, and its price includes the watt itself. So a cap
    that does not bind has the price 1.
    """

    bounds_w: Floats  # [L]
    rows: Indices  # of each entry: its limit,
    users: Indices  # its beam,
    loads: Floats  # and what a watt on that beam adds to that limit's use

    @classmethod
    def caps(cls, serving_bs: Indices, caps_w: Floats) -> Self:
        return cls(caps_w, serving_bs, np.arange(len(serving_bs)), np.ones(len(serving_bs)))

    def costs(self, prices: Floats) -> Floats:
        """`[U]`: what a watt on each beam costs."""
        return np.bincount(self.users, prices[self.rows] * self.loads).astype(np.float64)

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
