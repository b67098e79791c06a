"""B small networks of one shape, side by side, so that one numpy call serves them all.

No number of one network depends on which others are beside it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cellbeam.arrays import Complexes, Floats, Indices, Mask, traces
from cellbeam.maths.gains import even_cell_size, flat


@dataclass(frozen=True)
class Batch:
    """Each BS has K seats for its users, so that all cells are one product, full or not."""

    links: Floats  # [B, M, U, 2N²], as `flat` gives them
    signals: Complexes  # [B, U, N, N]: each user's link from its own BS
    own_gains: Floats  # [B, U]: the traces of those
    targets: Floats  # [B, U], as ratios
    serving_bs: Indices  # [U]
    seats: Indices | None  # [U]: each user's, of the M · K; None if that is its own number
    seat_count: int

    @classmethod
    def of(cls, stacks: Complexes, serving_bs: Indices, targets: Floats) -> Self:
        """`stacks` is `[B, M, U, N, N]`."""
        bs_count, users = stacks.shape[1], np.arange(len(serving_bs))
        signals = np.ascontiguousarray(stacks[:, serving_bs, users])
        networks = flat(stacks), signals, traces(signals), targets
        if even_cell_size(serving_bs, bs_count):
            return cls(*networks, serving_bs, None, len(users))
        places = np.tril(serving_bs[:, None] == serving_bs, -1).sum(axis=1)
        size = int(places.max()) + 1
        seats = serving_bs * size + places
        return cls(*networks, serving_bs, seats, bs_count * size)

    def only(self, networks: Mask) -> Self:
        if networks.all():
            return self
        each = ("links", "signals", "own_gains", "targets")
        return replace(self, **{name: getattr(self, name)[networks] for name in each})

    def sums(self, others: Floats, own: Floats) -> Complexes:
        """`own[u] · R[b(u), u] + Σ_{v≠u} others[v] · R[b(u), v]` for each user u."""
        weights = others[:, None, :].repeat(others.shape[1], axis=1)
        diagonals(weights)[:] = own
        sums: Complexes = self._by_cell(weights, self.links).view(np.complex128)
        return sums.reshape(self.signals.shape)

    def gains(self, beams: Complexes, loading: float = 0.0) -> Floats:
        """`[B, U, U]`: `network_gains` transposed, so a row is a beam and a column a user."""
        outer = np.multiply(beams[..., :, None], beams.conj()[..., None, :], order="C")
        if loading:
            diagonals(outer)[:] += loading
        gains = self._by_cell(
            outer.view(np.float64).reshape(*beams.shape[:2], -1), self.links.swapaxes(2, 3)
        )
        return np.maximum(gains, 0.0, out=gains)

    def _by_cell(self, rows: Floats, matrices: Floats) -> Floats:
        """Each user's row `[B, U, X]` times its BS's matrix `[B, M, X, Y]`."""
        count, bs_count, width, _ = matrices.shape
        if self.seats is not None:
            rows, given = np.zeros((count, self.seat_count, width)), rows
            rows[:, self.seats] = given
        products = rows.reshape(count, bs_count, -1, width) @ matrices
        products = products.reshape(count, self.seat_count, -1)
        return products if self.seats is None else products.take(self.seats, axis=1)


class Couplings:
    """A `Coupling` for each network: of duals, or of powers given each user's gains over noise."""

    def __init__(self, gains: Floats, targets: Floats) -> None:
        """It takes over `gains`, which is contiguous."""
        self._gains, self._diagonals = gains, diagonals(gains)
        self.own = self._diagonals / targets  # the interference and noise that a level of 1 bears

    def need(self, levels: Floats) -> Floats:
        self._diagonals[:] = 0.0
        needs: Floats = ((self._gains @ levels[:, :, None])[:, :, 0] + 1) / self.own
        return needs

    def solutions(self) -> Floats:
        """Of any sign. Raises LinAlgError if any system is singular."""
        np.negative(self.own, out=self._diagonals)
        levels = np.linalg.solve(self._gains, np.full(self.own.shape[1], -1.0))
        return np.asarray(levels, dtype=np.float64)


def diagonals(matrices: NDArray[Any]) -> NDArray[Any]:
    """A view that can be written to, with a row for each matrix of a contiguous stack."""
    return matrices.reshape(-1, matrices.shape[-1] ** 2)[:, :: matrices.shape[-1] + 1]
