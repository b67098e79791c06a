"""The fewest coordinates in which a BS with thin links can find its best beams.

Its covariance is a tariff plus the weighted sum of its links. Scaled so that a diagonal tariff
becomes the identity, that differs from the identity only in the span of the links.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Indices, adjoint
from cellbeam.maths import pencil
from cellbeam.maths.blocks import ThinBlock


@dataclass(frozen=True)
class Frame:
    links: ThinBlock  # in these D coordinates
    basis: Complexes | None  # [N, D]: the beam of each; None if they are the antennas
    level: float  # the tariff in these coordinates is this times the identity,
    rest: Complexes | None = None  # plus this
    scales: Floats | None = None  # [N]: the basis is orthonormal columns, with each row times this

    @classmethod
    def of(cls, block: ThinBlock, level: float, charged: Floats | Complexes | None = None) -> Self:
        """For the tariff `level · I + charged`, where `charged` is a diagonal `[N]` or `[N, N]`."""
        if charged is None:
            basis, links = block.span
            return cls(links, basis, level)
        if charged.ndim == 2:
            return cls(block, None, level, np.asarray(charged, np.complex128))
        tariffs = level + charged.real
        scales = np.maximum(tariffs, EPSILON * tariffs.max()) ** -0.5
        basis, links = ThinBlock(block.users, block.entries * scales).span
        if basis is None:
            return cls(block, None, level, np.diag(charged).astype(np.complex128))
        return cls(links, basis * scales[:, None], 1.0, scales=scales)

    def in_antennas(self, block: ThinBlock) -> "Frame":
        """The same tariff with no basis, for the `block` that this frame was made of."""
        if self.scales is None:
            return Frame(block, None, self.level, self.rest)
        return Frame(block, None, 0.0, np.diag(self.scales**-2).astype(np.complex128))

    def coordinates(self, beams: Complexes) -> Complexes:
        """`[K, D]`, of beams in the span."""
        if self.basis is None:
            return beams
        return (beams if self.scales is None else beams / self.scales**2) @ self.basis.conj()

    def least_level(self, duals: Floats) -> float:
        """Huge duals could round `level` away, and leave the covariance singular."""
        return max(self.level, EPSILON * float(duals @ self.links.traces()))

    def covariance(self, duals: Floats) -> Complexes:
        """`[D, D]`, for the duals `[C]` of the users that the BS reaches."""
        total = self.links.weighted_sum(duals)
        if self.rest is not None:
            total += self.rest
        total.flat[:: len(total) + 1] += self.least_level(duals)
        return total

    def best_beams(
        self, duals: Floats, slots: Indices, mixing: Complexes | None = None
    ) -> Complexes:
        """Unit beams `[K, N]` for the links at `slots`, each factor times its `mixing` `[r, r]`."""
        signals = self.links.entries[slots]
        if mixing is not None:
            signals = mixing.swapaxes(1, 2) @ signals
        count, rank, size = signals.shape
        covariance = self.covariance(duals)
        try:
            solved = np.linalg.solve(covariance, signals.reshape(-1, size).T)
        except np.linalg.LinAlgError:
            whiten = pencil.inverse(pencil.cholesky(covariance))
            solved = adjoint(whiten) @ (whiten @ signals.reshape(-1, size).T)
        beams = np.asarray(solved.T, np.complex128)
        if rank > 1:
            filters = beams.reshape(count, rank, size)
            blends = np.linalg.eigh(signals.conj() @ filters.swapaxes(1, 2))[1][:, :, -1]
            beams = (blends[:, None, :] @ filters)[:, 0]
        return pencil.unit(beams if self.basis is None else beams @ self.basis.T)
