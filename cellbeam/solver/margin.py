"""The margin: how far all targets can rise together, or must fall, to reach the limit."""

import math
from functools import partial

import numpy as np

from cellbeam.arrays import EPSILON, Floats, Indices, Mask, from_db, to_db, traces
from cellbeam.certificate.bounds import bs_power_w
from cellbeam.limits import MAX_TARGET_DB
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.gains import own_links, weighted_sum
from cellbeam.maths.perron import perron
from cellbeam.problem import Problem
from cellbeam.solver.balancing import (
    MAX_RISE,
    balance,
    proof_of_infeasibility,
    weights_for_rise,
)
from cellbeam.solver.newton import Design
from cellbeam.solver.prices import Priced, climb
from cellbeam.solver.ties import tilted
from cellbeam.solver.uplink import Uplink

_PRECISION_DB = 1e-4
_PRECISION = float(from_db(_PRECISION_DB)) - 1
_MAX_STEPS = 60
_TILTS = (0.0, 1e-2, 1e-3, 1e-4, 1e-5)


def target_margin_db(problem: Problem, proof: Floats | None = None) -> float:
    """Positive if there is room to spare, and inf if there is no limit.

    `proof` is that of infeasibility, if there is one.
    """
    caps_w = problem.max_power_w
    if caps_w is not None and np.isfinite(caps_w[problem.serving_bs]).any():
        overload = _overload_under_caps(problem, caps_w)
    else:
        entangled = _entangled(problem) if proof is None else np.ones(len(proof), dtype=bool)
        if not entangled.any():
            return math.inf
        users = np.flatnonzero(entangled)
        overload = _overload(problem if entangled.all() else problem.with_users(users))
    margin_db = -float(to_db(overload))
    return margin_db if proof is None else min(margin_db, 0.0)


def _entangled(problem: Problem) -> Mask:
    """Who is left after removing, again and again, each user whose beam can miss all the rest.

    Such a user can meet any target at no cost to them, so only those left can set a limit.
    """
    link_gains = traces(problem.R)
    own = own_links(problem.R, problem.serving_bs)
    left = np.ones(problem.user_count, dtype=bool)

    def can_miss_the_rest(bs: int, users: Indices) -> Mask:
        heard = left & (link_gains[bs] > 1e-200)
        weights = np.divide(1, link_gains[bs], out=np.zeros(len(left)), where=heard)
        others = weights * (users[:, None] != np.arange(len(left)))
        values, vectors = np.linalg.eigh(weighted_sum(others, problem.R[bs]))
        nulls = values <= 4 * problem.antenna_count * EPSILON * values[:, -1:]
        reach = (vectors.conj() * (own[users] @ vectors)).sum(axis=1).real
        return np.asarray((reach * nulls).sum(axis=1) > 1e-6 * link_gains[bs, users])

    count = math.inf
    while count > (count := left.sum()):
        for bs in np.unique(problem.serving_bs[left]):
            users = np.flatnonzero(left & (problem.serving_bs == bs))
            left[users] = ~can_miss_the_rest(bs, users)
    return left


def _overload(problem: Problem) -> float:
    """Balance with ever more power, until slightly higher targets are proven infeasible."""
    uplink = Uplink(problem)
    duals, rise, least = uplink.lone_duals, 100.0, math.inf
    for _ in range(_MAX_STEPS):
        coupling = uplink.coupling(uplink.gains(uplink.best_beams(duals)))
        balanced = balance(coupling, weights_for_rise(uplink, rise), duals)
        stalled = balanced.overload > least * (1 - _PRECISION / 4)
        duals, least = balanced.duals, min(least, balanced.overload)
        if stalled and (rise == MAX_RISE or _is_limit(problem, least, duals, coupling)):
            break
        rise = min(rise * 30, MAX_RISE)
    return least


def _is_limit(problem: Problem, overload: float, duals: Floats, coupling: Coupling) -> bool:
    beyond_db = problem.sinr_target_db - to_db(overload) + _PRECISION_DB
    if np.abs(beyond_db).max() > MAX_TARGET_DB:
        return False
    needs = coupling.matrix * ((1 + _PRECISION) / overload)
    return proof_of_infeasibility(problem.with_targets(beyond_db), duals, needs) is not None


def _overload_under_caps(problem: Problem, caps_w: Floats) -> float:
    """Any prices merge the caps into one budget, which is easier to keep. Find the hardest."""
    plain = Uplink(problem)
    lone_w = bs_power_w(problem, plain.lone_duals * problem.noise_w)
    limited = np.isfinite(caps_w) & (lone_w > 0)
    # A cap far beyond what the others allow stands in for none.
    vast_w = 1e14 * max(caps_w[limited].max(), lone_w.max() * (caps_w / lone_w.clip(1e-200)).min())
    caps_w = np.where(limited, caps_w, vast_w)
    floor = 1e-7 / len(caps_w) / caps_w

    prices = np.where(limited, 1 / caps_w, floor)
    near: Design | None = None
    at_least, at_most = 0.0, math.inf
    for tilt in _TILTS:
        at = partial(_balanced, tilted(problem, tilt), caps_w)
        best = at(prices, near)
        points = climb(best, at, caps_w, floor, ratios_only=True)
        for point in points:
            best = max(best, point, key=lambda point: point.merit)
            at_most = min(at_most, _overload_of_beams(point, caps_w))
            if at_most <= best.merit * (1 + max(_PRECISION, tilt) / 2):
                break
        prices, near = best.design.prices, best.design
        at_least = max(at_least, best.merit * (1 - tilt))
        if at_most <= at_least * (1 + _PRECISION):
            break
    return at_least


def _balanced(problem: Problem, caps_w: Floats, prices: Floats, near: Design | None) -> Priced:
    """The highest common share of the targets that costs no more than all the caps would."""
    uplink, budget = Uplink(problem, prices), float(prices @ caps_w)
    duals, overload = near.duals if near else uplink.lone_duals, math.inf
    for _ in range(_MAX_STEPS):
        beams = uplink.best_beams(duals)
        gains = uplink.gains(beams)
        balanced = balance(uplink.coupling(gains), problem.noise_w / budget, duals)
        settled = np.abs(balanced.duals / duals - 1).max() < 1e-6
        stalled = balanced.overload > overload * (1 - 1e-13)
        duals, overload = balanced.duals, balanced.overload
        if settled or stalled:
            break
    power_w = balanced.blame() / duals * uplink.coupling(gains).offset / prices[problem.serving_bs]
    power_w *= budget / (prices[problem.serving_bs] @ power_w)
    uplink.targets = uplink.targets / overload
    return Priced(uplink, Design(beams, gains, duals, prices), power_w, overload, 1e-9 * overload)


def _overload_of_beams(point: Priced, caps_w: Floats) -> float:
    """With these beams, the targets must fall until the fullest BS just keeps to its cap."""
    problem, power_w = point.uplink.problem, point.power_w
    coupling = Coupling.of(point.design.gains, problem.sinr_target, problem.noise_w)
    overload, tried = 0.0, set()
    while (fullest := int((bs_power_w(problem, power_w) / caps_w).argmax())) not in tried:
        tried.add(fullest)
        shares = (problem.serving_bs == fullest) / caps_w[fullest]
        root, power_w = perron(coupling.matrix + np.outer(coupling.offset, shares), power_w)
        overload = max(overload, root)
    return overload
