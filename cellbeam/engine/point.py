"""The operating point of fixed beams: its duals and powers, the balance, and who is to blame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellbeam.arrays import EPSILON, Floats
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.perron import perron
from cellbeam.maths.sparse import Matrix, plus_rank_one, scaled, solve_shifted


@dataclass(frozen=True)
class FixedBeams:
    gains: Matrix  # [U, U]: what the row's user receives for a watt on the column's beam
    targets: Floats  # as ratios
    noise_w: Floats
    costs: Floats  # of a watt on each beam

    @cached_property
    def dual_law(self) -> Coupling:
        return Coupling.of(self.gains.T, self.targets, self.costs)

    def on_target(self, guess: Floats | None = None) -> "Point | None":
        """The point at which every user just meets its target, if these beams have one."""
        duals = self.dual_law.fixed_point(guess)
        return None if duals is None else Point(self, duals)


@dataclass(frozen=True)
class Point:
    beams: FixedBeams
    duals: Floats
    share: float = 1.0  # of its target, that every user gets
    balanced: Matrix | None = None  # the matrix whose Perron vector the duals are, if they are

    @cached_property
    def cost_w(self) -> float:
        """What the powers cost, which is also what the duals make of the noise."""
        return float(self.duals @ self.beams.noise_w)

    @cached_property
    def power_w(self) -> Floats:
        beams, matrix = self.beams, self.balanced
        law = beams.dual_law
        if matrix is None:
            power_w = Coupling.of(beams.gains, beams.targets, beams.noise_w).fixed_point()
            if power_w is not None:
                return power_w
            # At the very limit, rounding leaves only the direction.
            matrix = plus_rank_one(law.matrix, law.offset, beams.noise_w / self.cost_w)
        paid_w = perron(matrix.T, 1 / self.duals)[1] * law.offset
        return np.asarray(paid_w * (self.cost_w / paid_w.sum()) / beams.costs)

    @property
    def heard_w(self) -> Floats:
        """Each user's interference and noise."""
        signal_w = self.power_w * self.beams.gains.diagonal()
        return np.asarray(signal_w / (self.share * self.beams.targets))

    @property
    def blame(self) -> Floats:
        return blame(self.duals, self.heard_w)

    def dual_moves(self, charges: Floats) -> Floats:
        """`[U, F]`: how the duals follow a relative change in each of F prices, at this share.

        `charges` is `Constraints.charges`. All zero if rounding hides the answer.
        """
        law, per_dual = self.beams.dual_law, self.share / self.duals
        pushes = charges * (per_dual * law.offset / self.beams.costs)[:, None]
        try:
            moves = solve_shifted(scaled(law.matrix, per_dual, self.duals), 1 + 4 * EPSILON, pushes)
        except np.linalg.LinAlgError:
            return np.zeros(charges.shape)
        return np.asarray(moves * self.duals[:, None])


def balance(beams: FixedBeams, budget_w: float, guess: Floats) -> Point:
    """The largest common share of the targets whose powers cost `budget_w`."""
    law, weights = beams.dual_law, beams.noise_w / budget_w
    matrix = plus_rank_one(law.matrix, law.offset, weights)
    overload, duals = perron(matrix, guess)
    return Point(beams, duals / (weights @ duals), 1 / overload, matrix)


def blame(duals: Floats, heard_w: Floats) -> Floats:
    """What a small rise in each user's target would cost, in watts for each neper.

    `heard_w` is each user's interference and noise, computed or measured.
    """
    return duals * heard_w


def most_blamed(blames: Floats) -> list[int]:
    """The users to leave out next: one, and in a large network one more for each 50.

    Near ties go to the first, so that BSs whose models differ slightly name the same user.
    """
    left, chosen = blames.copy(), []
    for _ in range(1 + len(left) // 50):
        chosen.append(int(np.argmax(left >= left.max() * (1 - 1e-3))))
        left[chosen[-1]] = -1.0
    return chosen
