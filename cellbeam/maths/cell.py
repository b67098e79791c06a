"""What one base station computes: the paper's updates, and the exact update of its own cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.maths import pencil
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.gains import flat, flat_outer, weighted_sum

_MAX_STEPS = 50
_STEP_TOL = 1e-6  # Newton's error after such a step is about its square


@dataclass(frozen=True)
class Cell:
    """One BS's K users. Methods take `outside`, the matrix `I + Σ λ R` over other cells' users."""

    correlations: Complexes  # [K, N, N]
    targets: Floats  # [K], as ratios
    factors: Complexes | None = None  # [K, N, r] of the correlations, where they have low rank

    @property
    def best_gains(self) -> Floats:
        """Each user's gain under a beam pointed straight at it."""
        return self._alone[0]

    @property
    def lone_beams(self) -> Complexes:
        return self._alone[1]

    @cached_property
    def _alone(self) -> tuple[Floats, Complexes]:
        return self._top(np.eye(self.correlations.shape[-1], dtype=np.complex128), None)

    def is_same(self, other: "Cell") -> bool:
        return np.array_equal(self.targets, other.targets) and np.array_equal(
            self.correlations, other.correlations
        )

    def covariance(self, outside: Complexes, duals: Floats) -> Complexes:
        """The paper's `I + Σ λ R` over all users."""
        return outside + weighted_sum(duals, self.correlations)

    def paper_duals(self, outside: Complexes, duals: Floats) -> Floats:
        """The paper's map J: `λ ← γ/(1+γ) · μ₊(A, B)`."""
        inverse_mu, _ = self._top(self.covariance(outside, duals), None)
        return self.targets / (1 + self.targets) / inverse_mu

    def paper_beams(self, outside: Complexes, duals: Floats, near: Complexes) -> Complexes:
        """The eigenvector of `A − (1 + 1/γ) λ B` whose eigenvalue is smallest in magnitude."""
        signals = ((1 + 1 / self.targets) * duals)[:, None, None] * self.correlations
        values, vectors = np.linalg.eigh(self.covariance(outside, duals) - signals)
        sizes = np.abs(values)
        tied = sizes <= sizes.min(axis=1, keepdims=True) + 1e-13 * sizes.max(axis=1, keepdims=True)
        return pencil.unit(pencil.nearest_in_span(vectors, tied, near))

    def best_beams(self, outside: Complexes, duals: Floats, near: Complexes | None) -> Complexes:
        return self._top(self.covariance(outside, duals), near)[1]

    def dual_coupling(self, outside: Complexes, beams: Complexes) -> Coupling:
        return self._coupling(self._terms(outside), beams)

    def solve(
        self, outside: Complexes, ceiling: Floats, beams: Complexes
    ) -> tuple[Floats, Complexes]:
        """Duals and beams at the fixed point of `λ = min(J(λ), ceiling)` over this cell alone.

        Newton's method, warm-started from `beams`. The ceiling makes every step solvable.
        """
        terms, weights = self._terms(outside), np.ones(len(ceiling) + 1)
        duals = self._coupling(terms, beams).bounded_fixed_point(ceiling)
        for _ in range(_MAX_STEPS):
            before = weights[:-1] = duals
            covariance = (weights @ terms).view(np.complex128).reshape(outside.shape)
            beams = self._top(covariance, beams)[1]
            duals = self._coupling(terms, beams).bounded_fixed_point(ceiling, before)
            if min((duals / before).tolist(), default=1.0) >= 1 - _STEP_TOL:
                break
        return duals, beams

    def _terms(self, outside: Complexes) -> Floats:
        """The matrices of which the covariance is a sum, flattened, with `outside` last."""
        return flat(np.concatenate([self.correlations, outside[None]]))

    def _coupling(self, terms: Floats, beams: Complexes) -> Coupling:
        gains = np.maximum(flat_outer(beams) @ terms.T, 0.0)
        # The identity in `outside` keeps the last column at 1 or more, but for rounding.
        return Coupling.of(gains[:, :-1], self.targets, np.maximum(gains[:, -1], 1.0))

    def _top(self, covariance: Complexes, near: Complexes | None) -> tuple[Floats, Complexes]:
        if self.factors is not None:
            return pencil.top_of_factors(covariance, self.factors, near)
        return pencil.top_eigenpairs(covariance[None], self.correlations, slice(1), near)
