"""The quadratic forms `wᴴ Q w` by which one BS's beams load its constraints."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices
from cellbeam.maths.gains import beam_gains, weighted_sum


@dataclass(frozen=True)
class Forms:
    """L positive semidefinite matrices Q. The diagonal ones come first, and are kept as that."""

    rows: Indices  # [L]: the constraint that each belongs to
    diagonals: Floats  # [D, N]
    matrices: Complexes  # [L - D, N, N]

    @classmethod
    def of(cls, antennas: int, by_row: dict[int, Floats | Complexes]) -> Self:
        """Each is a diagonal `[N]` or a matrix `[N, N]`."""
        flat, full = ({r: q for r, q in by_row.items() if q.ndim == ndim} for ndim in (1, 2))
        return cls(
            np.array([*flat, *full], dtype=np.intp),
            np.array([*flat.values()], dtype=np.float64).reshape(-1, antennas),
            np.array([*full.values()], dtype=np.complex128).reshape(-1, antennas, antennas),
        )

    def loads(self, beams: Complexes) -> Floats:
        """`[L, K]`: what a watt on each of K beams adds to each constraint's use."""
        by_antenna = (beams * beams.conj()).real
        by_matrix = beam_gains(self.matrices, beams) if len(self.matrices) else by_antenna.T[:0]
        return np.concatenate([self.diagonals @ by_antenna.T, by_matrix])

    def weighted(self, weights: Floats) -> Complexes:
        """`Σ_l weights[l] · Q_l`, for weights `[L]` in the order of `rows`."""
        count = len(self.diagonals)
        total = weighted_sum(weights[count:], self.matrices)
        return np.asarray(total + np.diag(weights[:count] @ self.diagonals))

    def charged(self, weights: Floats) -> Floats | Complexes:
        """`weighted`, or only its diagonal `[N]` if the rest is zero."""
        count = len(self.diagonals)
        return self.weighted(weights) if weights[count:].any() else weights[:count] @ self.diagonals

    def times(self, beams: Complexes, chosen: Indices) -> Complexes:
        """`[K, N, F]`: `Q w` for each beam, and each of F chosen rows. Zero for another BS's."""
        products = np.zeros((*beams.shape, len(chosen)), dtype=np.complex128)
        (own, columns), count = np.nonzero(self.rows[:, None] == chosen), len(self.diagonals)
        is_flat = own < count
        products[:, :, columns[is_flat]] = beams[:, :, None] * self.diagonals[own[is_flat]].T
        products[:, :, columns[~is_flat]] = (self.matrices[own[~is_flat] - count] @ beams.T).T
        return products
