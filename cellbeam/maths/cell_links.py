"""The C links of one base station, as packed matrices or, where all have low rank, as factors."""

from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, adjoint
from cellbeam.maths import low_rank, packed


@dataclass(frozen=True)
class PackedLinks:
    rows: Floats  # [C, N²]
    factors = None

    def __getitem__(self, places: Indices | slice) -> "PackedLinks":
        return PackedLinks(self.rows[places])

    @property
    def matrices(self) -> Complexes:
        return packed.unpack(self.rows)

    @property
    def traces(self) -> Floats:
        return packed.traces(self.rows)

    def weighted_sum(self, weights: Floats) -> Complexes:
        """`[..., N, N]`, for weights `[..., C]`."""
        return packed.unpack(weights @ self.rows)

    def beam_gains(self, beams: Complexes) -> Floats:
        """`[K, C]`: what each link passes of one watt on each of K beams."""
        return packed.beam_gains(self.rows, beams)


@dataclass(frozen=True)
class ThinLinks:
    factors: Complexes  # [C, N, r], padded with zero columns

    def __getitem__(self, places: Indices | slice) -> "ThinLinks":
        return ThinLinks(self.factors[places])

    @property
    def rows(self) -> Floats:
        return packed.pack(self.matrices)

    @property
    def matrices(self) -> Complexes:
        return packed.unpack(packed.pack(self.factors @ adjoint(self.factors)))  # exactly Hermitian

    @property
    def traces(self) -> Floats:
        return np.asarray((np.abs(self.factors) ** 2).sum(axis=(1, 2)))

    def weighted_sum(self, weights: Floats) -> Complexes:
        if weights.ndim == 1:
            return low_rank.weighted_sum(weights, self.factors)
        size = self.factors.shape[1]
        return np.array([self.weighted_sum(row) for row in weights]).reshape(-1, size, size)

    def beam_gains(self, beams: Complexes) -> Floats:
        return low_rank.beam_gains(self.factors, beams, 0.0)


CellLinks = PackedLinks | ThinLinks
