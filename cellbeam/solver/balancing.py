"""Balancing: the beams that give all users the largest common share of their targets.

It finds the first feasible beams where plain iteration crawls, and proves it when there are none.
"""

from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.certificate.surplus import Surplus
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.perron import perron
from cellbeam.maths.sparse import Matrix, plus_rank_one
from cellbeam.problem import Problem
from cellbeam.solver.uplink import Uplink

MAX_RISE = 1e30


@dataclass(frozen=True)
class Balance:
    overload: float  # every user reaches its target divided by this
    duals: Floats
    matrix: Matrix  # whose Perron root and vector those are

    def blame(self) -> Floats:
        """Each user's share in the overload: the dB it falls for each dB off that user's target."""
        shares = self.duals * perron(self.matrix.T, 1 / self.duals)[1]
        return shares / float(shares.sum())


def balance(coupling: Coupling, weights: Floats, guess: Floats) -> Balance:
    """Balance fixed beams, under the budget `weights @ duals = 1`."""
    matrix = plus_rank_one(coupling.matrix, coupling.offset, weights)
    overload, duals = perron(matrix, guess)
    return Balance(overload, duals / (weights @ duals), matrix)


def weights_for_rise(uplink: Uplink, rise: float) -> Floats:
    """The budget under which duals average `rise` times their interference-free size."""
    return 1 / (rise * len(uplink.lone_duals) * uplink.lone_duals)


def proof_of_infeasibility(problem: Problem, duals: Floats, needs: Matrix) -> Floats | None:
    """Duals with no positive surplus, made by dropping the users who take no part in a conflict.

    `needs` is the dual coupling matrix of any beams. A user who beats its target with those has
    a surplus, which spares most of the eigenvalues.
    """
    proof = duals / (duals @ problem.noise_w)
    while proof.any():
        bystanders = needs @ proof < proof * (1 - 1e-6)
        if not bystanders.any():
            bystanders = ~Surplus.of(problem, proof).absent
        if not bystanders.any():
            return proof
        proof = np.where(bystanders, 0.0, proof)
    return None
