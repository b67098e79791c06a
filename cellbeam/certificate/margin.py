"""What beams, powers and duals prove about the largest common share of the targets."""

import math
from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, Mask, from_db, to_db
from cellbeam.certificate.bounds import lower_bound_w
from cellbeam.certificate.choices import surpluses
from cellbeam.certificate.rounding import cautious_gains
from cellbeam.certificate.usage import has_cap, most_power_w, within_caps
from cellbeam.errors import InputError
from cellbeam.maths.coupling import sinr
from cellbeam.problem import Problem, choices, derived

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


def require_cap(problem: Problem) -> None:
    if not has_cap(problem):
        raise InputError(
            "max-min needs a power cap (max_power_w, or on all its antennas) on a BS that has "
            "users: with none, more power always gives a larger share, so no design is the best"
        )


def certify_margin(
    problem: Problem,
    beams: Complexes,
    power_w: Floats,
    duals: Floats,
    charges: Floats | None = None,
) -> MarginCertificate:
    """The margin that these unit beams reach, and the one that the duals prove out of reach."""
    achieved = sinr(cautious_gains(problem, beams), power_w, problem.noise_w)
    shares = achieved / problem.sinr_target
    margin_db, bound_db = float(to_db(shares.min())), math.inf
    is_sensible = charges is None or bool(((charges >= 0) & (charges < math.inf)).all())
    if math.isfinite(margin_db) and duals.any() and is_sensible:
        # Parts of a network that do not hear each other have duals of unrelated sizes.
        users, rows = _linked_to(problem, int(shares.argmin()))
        charges = None if charges is None else charges * rows
        bound_db = margin_db + _proven_gap_db(problem, duals * users, charges, margin_db)
    return MarginCertificate(achieved, margin_db, bound_db, within_caps(problem, beams, power_w))


def at_margin(problem: Problem, margin_db: float) -> Problem:
    return derived(problem, sinr_target_db=problem.sinr_target_db + margin_db)


def _proven_gap_db(
    problem: Problem, duals: Floats, charges: Floats | None, margin_db: float
) -> float:
    def is_proven(gap_db: float) -> bool:
        harder = at_margin(problem, margin_db + gap_db)
        tries = _leaving_a_rest(problem, duals, charges, float(from_db(-gap_db / 10)))
        return any(proof_from(harder, duals, each) is not None for each in tries)

    low_db, high_db = _LEAST_GAP_DB, OPTIMAL_GAP_DB * (1 - 1e-6)
    if not is_proven(high_db):
        low_db, high_db = high_db, _MOST_GAP_DB
        if not is_proven(high_db):
            return math.inf
    for _ in range(_BISECTIONS):
        middle_db = math.sqrt(low_db * high_db)
        low_db, high_db = (low_db, middle_db) if is_proven(middle_db) else (middle_db, high_db)
    return high_db


def _leaving_a_rest(
    problem: Problem, duals: Floats, charges: Floats | None, share: float
) -> list[Floats | None]:
    """At the best balance the charges take all that the duals ask, and a proof needs a rest."""
    if charges is None or not (charged := charges @ problem.constraints.bounds_w) > 0:
        return [None]
    most = float(duals @ problem.noise_w / charged)
    return [charges * (share * scale) for scale in ([1.0, most] if most > 1.001 else [most])]


def proof_from(problem: Problem, duals: Floats, charges: Floats | None) -> Floats | None:
    """These duals, if they prove infeasibility once those that would spoil it are set to zero.

    A surplus at a BS with no cap spoils it.
    """
    if not 0 < (largest := duals.max()) < math.inf:
        return None
    unlimited = np.isinf(most_power_w(problem))
    stations, users = _servers(problem)
    scaled = None if charges is None else charges / largest
    while duals[users[unlimited[stations]]].any():
        bs, user, surplus = surpluses(problem, duals / largest, scaled)
        if not len(bystanders := user[unlimited[bs] & (duals[user] > 0) & ~surplus.absent]):
            break
        duals = duals.copy()
        duals[bystanders] = 0.0
    return duals if math.isinf(lower_bound_w(problem, duals, charges=charges)) else None


def _servers(problem: Problem) -> tuple[Indices, Indices]:
    """Each pair of a BS and a user that it may serve."""
    if problem.is_open:
        return choices(problem)[:2]
    return problem.serving_bs, np.arange(problem.user_count)


def _linked_to(problem: Problem, user: int) -> tuple[Mask, Mask]:
    """The users and limits that share a BS with this user, however indirectly."""
    table, count, forms = problem.links.table, problem.user_count, problem.constraints.forms
    stations = np.concatenate([table.bs, *(np.full(len(f.rows), bs) for bs, f in forms.items())])
    hearers = np.concatenate([table.user, *(count + f.rows for f in forms.values())])
    linked = np.arange(count + len(problem.constraints)) == user
    is_on_air = np.isin(stations, _servers(problem)[0])
    stations, hearers = stations[is_on_air], hearers[is_on_air]
    while not linked[more := hearers[np.isin(stations, stations[linked[hearers]])]].all():
        linked[more] = True
    return linked[:count], linked[count:]
