"""Newton's method on the duals: best beams and exact duals for those beams, in turn."""

from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats
from cellbeam.certificate.surplus import Surplus
from cellbeam.maths.linear import solve_scaled
from cellbeam.maths.sparse import Matrix
from cellbeam.solver.balancing import MAX_RISE, at_rise, proof_of_infeasibility
from cellbeam.solver.uplink import Uplink

_MAX_STEPS = 100


@dataclass(frozen=True)
class Design:
    """Beams that can meet the targets, with their gains and duals."""

    beams: Complexes
    gains: Matrix
    duals: Floats
    prices: Floats  # of the limits, to which the duals belong


@dataclass(frozen=True)
class Conflict:
    """No feasible beams were found. `proof` is None if rounding left the question open."""

    beams: Complexes
    proof: Floats | None
    blame: Floats  # how much each user's target adds to the conflict, in any unit
    prices: Floats | None = None  # the ν of each limit, in the scale of a proof that needs them


def first_design(uplink: Uplink, guess: Floats | None = None) -> Design | Conflict:
    """Find any beams that can meet the targets, or prove that none can.

    `guess` holds duals of any scale, from a like problem that is near its limit or past it.
    """
    duals, rise = uplink.lone_duals, 10.0
    if guess is not None and guess.any():
        rise = 2e3
        duals = duals + guess * (rise / np.mean(guess / duals))
    for _ in range(_MAX_STEPS):
        may_prove = rise > 1e3
        beams = uplink.best_beams(duals, rough=not may_prove)
        gains = uplink.gains(beams)
        fixed = uplink.fixed(beams, gains)
        if (exact := fixed.on_target(duals)) is not None:
            return Design(beams, gains, exact.duals, uplink.prices)
        balanced = at_rise(uplink, fixed, rise, duals)
        duals, needs = balanced.duals, fixed.dual_law.matrix
        proof = proof_of_infeasibility(uplink.problem, duals, needs) if may_prove else None
        if proof is not None:
            return Conflict(beams, proof, balanced.blame)
        rise = min(rise * 5, MAX_RISE)
    return Conflict(beams, None, balanced.blame)


def descend(uplink: Uplink, design: Design, step_tol: float) -> Design:
    """Improve a design until no dual moves by more than `step_tol`, or rounding takes over."""
    for _ in range(_MAX_STEPS):
        beams = uplink.best_beams(design.duals)
        gains = uplink.gains(beams)
        duals = uplink.fixed(beams, gains).dual_law.fixed_point(design.duals)
        if duals is None:
            break
        # Exact steps only ever lower the duals, so a rise measures the rounding error.
        change = duals / design.duals - 1
        design = Design(beams, gains, duals, uplink.prices)
        if -change.min() <= max(step_tol, 2 * np.max(change)):
            break
    return design


def backed_off_duals(uplink: Uplink, design: Design) -> Floats:
    """Duals that leave each user room for its own rounding error.

    The bound divides by the largest surplus, so one ill-conditioned user would spoil it for all.
    """
    coupling = uplink.fixed(design.beams, design.gains).dual_law
    surplus = Surplus.of(uplink.problem, design.duals, uplink.charges, extended=uplink.extended)
    excess = np.maximum(surplus.at_most - 1, 0.0) + surplus.rounding
    # The second term covers the rounding of the duals themselves.
    room = 1.5 * excess * coupling.offset + 2 * EPSILON * design.duals
    cut = solve_scaled(coupling.matrix, room, design.duals)
    return np.maximum(design.duals - cut, 0.0)
