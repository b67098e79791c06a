"""What beams, powers and duals prove about the largest common share of the targets."""

import math
from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import Complexes, Floats, Mask, to_db
from cellbeam.certificate.bounds import lower_bound_w, within_caps
from cellbeam.certificate.rounding import cautious_gains
from cellbeam.certificate.surplus import Surplus
from cellbeam.errors import InputError
from cellbeam.maths.coupling import sinr
from cellbeam.problem import Problem, derived

OPTIMAL_GAP_DB = 0.01
_LEAST_GAP_DB, _MOST_GAP_DB = 1e-4, 100.0
_BISECTIONS = 6  # which finds the gap to a tenth of itself


@dataclass(frozen=True)
class MarginCertificate:
    sinr: Floats
    margin_db: float  # what the worst user gets over its target
    bound_db: float  # no design within the caps gives every user more
    within_caps: bool

    @property
    def gap_db(self) -> float:
        return self.bound_db - self.margin_db if self.within_caps else math.inf


def has_cap(problem: Problem) -> bool:
    caps_w = problem.max_power_w
    return caps_w is not None and bool(np.isfinite(caps_w[problem.serving_bs]).any())


def require_cap(problem: Problem) -> None:
    if not has_cap(problem):
        raise InputError(
            "max-min needs a power cap (max_power_w) on a BS that has users: with none, more "
            "power always gives a larger share, so no design is the best"
        )


def certify_margin(
    problem: Problem, beams: Complexes, power_w: Floats, duals: Floats
) -> MarginCertificate:
    """The margin that these unit beams reach, and the one that the duals prove out of reach."""
    achieved = sinr(cautious_gains(problem, beams), power_w, problem.noise_w)
    shares = achieved / problem.sinr_target
    margin_db, bound_db = float(to_db(shares.min())), math.inf
    if math.isfinite(margin_db) and duals.any():
        # Parts of a network that do not hear each other have duals of unrelated sizes.
        duals = duals * _linked_to(problem, int(shares.argmin())) / duals.max()
        bound_db = margin_db + _proven_gap_db(problem, duals, margin_db)
    return MarginCertificate(achieved, margin_db, bound_db, within_caps(problem, power_w))


def at_margin(problem: Problem, margin_db: float) -> Problem:
    return derived(problem, sinr_target_db=problem.sinr_target_db + margin_db)


def _proven_gap_db(problem: Problem, duals: Floats, margin_db: float) -> float:
    def is_proven(gap_db: float) -> bool:
        return _proves_infeasible(at_margin(problem, margin_db + gap_db), duals)

    low_db, high_db = _LEAST_GAP_DB, OPTIMAL_GAP_DB * (1 - 1e-6)
    if not is_proven(high_db):
        low_db, high_db = high_db, _MOST_GAP_DB
        if not is_proven(high_db):
            return math.inf
    for _ in range(_BISECTIONS):
        middle_db = math.sqrt(low_db * high_db)
        low_db, high_db = (low_db, middle_db) if is_proven(middle_db) else (middle_db, high_db)
    return high_db


def _proves_infeasible(problem: Problem, duals: Floats) -> bool:
    """A surplus at a BS with no cap would spoil the proof, so such users are dropped from it."""
    caps_w = (
        np.full(problem.bs_count, np.inf) if problem.max_power_w is None else problem.max_power_w
    )
    unlimited = np.isinf(caps_w[problem.serving_bs])
    while (suspects := unlimited & (duals > 0)).any():
        if not (bystanders := suspects & ~Surplus.of(problem, duals).absent).any():
            break
        duals = np.where(bystanders, 0.0, duals)
    return math.isinf(lower_bound_w(problem, duals))


def _linked_to(problem: Problem, user: int) -> Mask:
    """The users who share a BS with this one, however indirectly."""
    table, users = problem.links.table, np.arange(problem.user_count) == user
    is_on_air = np.isin(table.bs, problem.serving_bs)
    stations, hearers = table.bs[is_on_air], table.user[is_on_air]
    while not users[more := hearers[np.isin(stations, stations[users[hearers]])]].all():
        users[more] = True
    return np.asarray(users)
