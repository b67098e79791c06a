"""With beams fixed, powers and duals each obey a linear law, `x = matrix @ x + offset`."""

import operator
from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.maths.linear import solve_by_elimination, solve_by_krylov, solve_scaled
from cellbeam.maths.sparse import Matrix, scaled, set_diagonal

SMALLEST_GAIN = 1e-100  # stands in for a beam that misses its user, to keep ratios finite
_MAX_RESCALINGS = 6
RESIDUAL = 1e-13
_MAX_SIZE_FOR_ELIMINATION = 10
_MIN_SIZE_FOR_KRYLOV = 300


@dataclass(frozen=True)
class Coupling:
    """What each user needs, as a function of what the others have. All entries are ≥ 0."""

    matrix: Matrix  # [U, U], zero diagonal
    offset: Floats  # [U]

    @classmethod
    def of(cls, gains: Matrix, targets: Floats, noise: Floats) -> "Coupling":
        """Couples powers, given the gains and noise; or duals, given the transpose and 1."""
        need_per_watt = targets / np.maximum(gains.diagonal(), SMALLEST_GAIN)
        matrix = scaled(gains, rows=need_per_watt)
        set_diagonal(matrix, 0.0)
        return cls(matrix, noise * need_per_watt)

    def need(self, levels: Floats) -> Floats:
        needs: Floats = self.matrix @ levels + self.offset
        return needs

    def fixed_point(self, guess: Floats | None = None) -> Floats | None:
        """The positive solution, or None if these beams cannot meet the targets."""
        if len(self.offset) <= _MAX_SIZE_FOR_ELIMINATION:
            return solve_by_elimination(self.matrix, self.offset)
        scale = self.need(self.offset if guess is None else guess)
        if len(scale) >= _MIN_SIZE_FOR_KRYLOV:
            levels = solve_by_krylov(self.matrix, self.offset, scale)
            if (np.abs(self.need(levels) - levels) <= RESIDUAL / 10 * levels).all():
                return levels
        # Levels span many decades, and a poor scale loses the small ones, even their signs.
        for _ in range(_MAX_RESCALINGS):
            levels = solve_scaled(self.matrix, self.offset, scale)
            if not levels.any():
                break
            scale = self.need(np.abs(levels))
            if (np.abs(self.need(levels) - levels) <= RESIDUAL * scale).all():
                return levels if levels.min() > 0 else None
        return None

    def bounded_fixed_point(self, ceiling: Floats, guess: Floats | None = None) -> Floats:
        """The solution of `x = min(need(x), ceiling)`, which always exists."""
        levels = self.fixed_point(guess)
        if levels is not None and all(map(operator.le, levels.tolist(), ceiling.tolist())):
            return levels
        # Start with everyone at the ceiling, and release those who need less. Levels only fall.
        levels = ceiling.copy()
        free = np.zeros(len(levels), dtype=bool)
        while (released := ~free & (self.need(levels) < ceiling)).any():
            free |= released
            offset = self.offset[free] + self.matrix[free][:, ~free] @ ceiling[~free]
            solved = Coupling(self.matrix[free][:, free], offset).fixed_point(levels[free])
            if solved is None:
                break
            levels[free] = np.minimum(solved, ceiling[free])
        return levels


def sinr(gains: Matrix, power_w: Floats, noise_w: Floats) -> Floats:
    received_w = scaled(gains, columns=power_w)
    signal_w = received_w.diagonal().copy()
    set_diagonal(received_w, 0.0)
    ratio: Floats = signal_w / (received_w.sum(axis=1) + noise_w)
    return ratio
