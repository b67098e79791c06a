"""The margin: how far all targets can rise together, or must fall, to reach the limit."""

import math
from collections.abc import Iterator

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Indices, Mask, to_db, traces
from cellbeam.certificate.usage import has_cap
from cellbeam.engine.point import Point
from cellbeam.limits import MAX_TARGET_DB
from cellbeam.maths.blocks import ThinBlock
from cellbeam.maths.coupling import Coupling
from cellbeam.problem import Problem
from cellbeam.solver.balancing import MAX_RISE, at_rise, proof_of_infeasibility
from cellbeam.solver.max_min import PRECISION, PRECISION_DB, fairest
from cellbeam.solver.newton import Conflict
from cellbeam.solver.progress import Progress, silent
from cellbeam.solver.uplink import Uplink

_MAX_STEPS = 60
_INSIDE_DB = 5e-7  # at the very limit, rounding decides whether the targets are met


def target_margin_db(
    problem: Problem, proof: Floats | None = None, progress: Progress = silent
) -> float:
    """Positive if there is room to spare, and inf if there is no limit.

    Targets raised by it can be met. `proof` is that of infeasibility, if there is one.
    """
    if has_cap(problem):
        overload = fairest(problem, progress).overload
    else:
        entangled = _entangled(problem) if proof is None else np.ones(len(proof), dtype=bool)
        if not entangled.any():
            return math.inf
        rest = problem if entangled.all() else problem.with_users(np.flatnonzero(entangled))
        is_limited = not rest.constraints.forms.keys().isdisjoint(rest.serving_bs.tolist())
        overload = fairest(rest, progress).overload if is_limited else _overload(rest)
    margin_db = _margin_db(overload)
    return margin_db if proof is None else min(margin_db, 0.0)


def _entangled(problem: Problem) -> Mask:
    """Who is left after removing, again and again, each user whose beam can miss all the rest.

    Such a user can meet any target at no cost to them, so only those left can set a limit.
    The beam must also put no load on `problem.constraints`.
    """
    left = np.ones(problem.user_count, dtype=bool)

    def can_miss_the_rest(bs: int, users: Indices) -> Mask:
        block = problem.links.blocks[bs]
        forms = problem.constraints.forms.get(bs)
        if isinstance(block, ThinBlock) and forms is None:
            block = block.span[1]
        link_gains, own = block.traces(), block.at(users)
        heard = left[block.users] & (link_gains > 1e-200)
        weights = np.divide(1, link_gains, out=np.zeros(len(heard)), where=heard)
        others = weights * (users[:, None] != block.users)
        avoided = block.weighted_sum(others)
        if forms:
            avoided += forms.weighted(np.ones(len(forms.rows)))
        values, vectors = np.linalg.eigh(avoided)
        nulls = values <= 4 * own.shape[-1] * EPSILON * values[:, -1:]
        reach = (vectors.conj() * (own @ vectors)).sum(axis=1).real
        return np.asarray((reach * nulls).sum(axis=1) > 1e-6 * traces(own))

    count = math.inf
    while count > (count := left.sum()):
        for bs in np.unique(problem.serving_bs[left]).tolist():
            users = np.flatnonzero(left & (problem.serving_bs == bs))
            left[users] = ~can_miss_the_rest(bs, users)
    return left


def refuted(problem: Problem) -> tuple[Conflict, float] | None:
    """The proof and the margin of a problem without limits, if it is infeasible.

    The search for the margin ends at duals that prove it, which spares a search for those.
    """
    for overload, beams, balanced in _balances(problem):  # noqa: B007 - the last is wanted
        if overload <= 1:
            return None
    proof = proof_of_infeasibility(problem, balanced.duals, balanced.beams.dual_law.matrix)
    if proof is None:
        return None
    return Conflict(beams, proof, balanced.blame), min(_margin_db(overload), 0.0)


def _margin_db(overload: float) -> float:
    return -float(to_db(overload)) - _INSIDE_DB


def _overload(problem: Problem) -> float:
    return min(overload for overload, _, _ in _balances(problem))


def _balances(problem: Problem) -> Iterator[tuple[float, Complexes, Point]]:
    """Balance with ever more power, until slightly higher targets are proven infeasible.

    Each step gives the least overload so far, and its own beams and balance.
    """
    uplink = Uplink(problem)
    duals, rise, least = uplink.lone_duals, 100.0, math.inf
    for _ in range(_MAX_STEPS):
        beams = uplink.best_beams(duals)
        fixed = uplink.fixed(beams, uplink.gains(beams))
        balanced = at_rise(uplink, fixed, rise, duals)
        stalled = 1 / balanced.share > least * (1 - PRECISION / 4)
        duals, least = balanced.duals, min(least, 1 / balanced.share)
        yield least, beams, balanced
        if stalled and (rise == MAX_RISE or _is_limit(problem, least, duals, fixed.dual_law)):
            break
        rise = min(rise * 30, MAX_RISE)


def _is_limit(problem: Problem, overload: float, duals: Floats, coupling: Coupling) -> bool:
    beyond_db = problem.sinr_target_db - to_db(overload) + PRECISION_DB
    if np.abs(beyond_db).max() > MAX_TARGET_DB:
        return False
    needs = coupling.matrix * ((1 + PRECISION) / overload)
    return proof_of_infeasibility(problem.with_targets(beyond_db), duals, needs) is not None
