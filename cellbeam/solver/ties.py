"""Breaks ties between beams, for the search over prices.

Where a user's two best beams tie, as diagonal or real matrices make likely, powers jump as a price
crosses the tie, and neither beam may fit the limits. A slight random tilt of each user's signal
turns the jump into a smooth turn through blends of the two.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, adjoint
from cellbeam.maths.sparse import Matrix, set_diagonal
from cellbeam.problem import Problem


@dataclass(frozen=True)
class Tilt:
    """Each signal loses a share of up to `size`, and a beam along its probe loses nothing.

    Interference stays whole, though within a cell it takes the same link. So any design that
    suits the tilt suits the problem. At a size of 1 signals have rank one, and no ties are left.
    """

    size: float
    targets: Floats
    probes: Complexes  # [U, N], each with a gain of 1
    echoes: Complexes  # each user's own link times its probe

    @classmethod
    def of(cls, problem: Problem, size: float, probes: Complexes | None = None) -> Self | None:
        if not size:
            return None
        echoes = np.zeros((problem.user_count, problem.antenna_count), np.complex128)
        probes = nudged(echoes, 1.0, 0) if probes is None else probes
        for cell in (thin_cells := problem.links.thin_cells(problem.serving_bs)):
            own, factors = (cell.users, slice(problem.bs_antennas[cell.bs])), cell.factors
            echoes[own] = (factors @ (adjoint(factors) @ probes[own][:, :, None]))[:, :, 0]
        for group in () if thin_cells else problem.links.groups(problem.serving_bs):
            at = group.users, slice(group.size)
            echoes[at] = (group.signals @ probes[at][:, :, None])[:, :, 0]
        lengths = np.sqrt(np.vecdot(probes, echoes).real)[:, None]
        return cls(size, problem.sinr_target, probes / lengths, echoes / lengths)

    def weaken(self, gains: Matrix, beams: Complexes) -> None:
        whole = gains.diagonal()
        favoured = np.minimum(np.abs(np.vecdot(self.echoes, beams)) ** 2, whole)
        set_diagonal(gains, (1 - self.size) * whole + self.size * favoured)

    def signals(self, users: Indices | slice, links: Complexes, share: float) -> Complexes:
        """What the best beams maximise, in place of own links, at this share of the targets."""
        lost, echoes = self._lost(users, share), self.echoes[users, : links.shape[1], None]
        return np.asarray((1 - lost) * links + lost * (echoes @ adjoint(echoes)))

    def mixing(self, users: Indices, factors: Complexes, share: float) -> Complexes:
        """`[K, r, r]`: the users' own `factors` times this are the factors of `signals`."""
        kept = np.sqrt(1 - self._lost(users, share))
        favoured = adjoint(factors) @ self.probes[users, : factors.shape[1], None]
        return np.asarray(
            kept * np.eye(factors.shape[2]) + (1 - kept) * (favoured @ adjoint(favoured))
        )

    def _lost(self, users: Indices | slice, share: float) -> Floats:
        """A BS's covariance holds the user's own link too, which dilutes the tilt."""
        return (self.size / (1 + share * self.targets[users]))[:, None, None]


def nudged(beams: Complexes, size: float, seed: int) -> Complexes:
    """A search that starts at an eigenvector, or at a real beam, might never leave it."""
    noise = np.random.default_rng(seed).normal(size=(*beams.shape, 2)).view(np.complex128)
    return np.asarray(beams + size / np.sqrt(2 * beams.shape[1]) * noise[:, :, 0])
