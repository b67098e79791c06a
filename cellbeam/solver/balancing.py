"""Balancing: the beams that give all users the largest common share of their targets.

It finds the first feasible beams where plain iteration crawls, and proves it when there are none.
"""

from dataclasses import replace

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.certificate.choices import surpluses
from cellbeam.engine.point import FixedBeams, Point, balance
from cellbeam.maths.sparse import Matrix
from cellbeam.problem import Problem
from cellbeam.solver.uplink import Uplink

MAX_RISE = 1e30


def at_rise(uplink: Uplink, beams: FixedBeams, rise: float, guess: Floats) -> Point:
    """The balance at which duals average `rise` times their interference-free size."""
    return balance(replace(beams, noise_w=1 / uplink.lone_duals), rise * len(guess), guess)


def proof_of_infeasibility(problem: Problem, duals: Floats, needs: Matrix) -> Floats | None:
    """Duals with no positive surplus, made by dropping the users who take no part in a conflict.

    `needs` is the dual coupling matrix of any beams. A user who beats its target with those has
    a surplus, which spares most of the eigenvalues.
    """
    proof = duals / (duals @ problem.noise_w)
    while proof.any():
        bystanders = needs @ proof < proof * (1 - 1e-6)
        if not bystanders.any():
            _, users, surplus = surpluses(problem, proof, None)
            bystanders[users[~surplus.absent]] = True
        if not bystanders.any():
            return proof
        proof = np.where(bystanders, 0.0, proof)
    return None
