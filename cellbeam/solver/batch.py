"""Newton's method on many small problems in step, since one alone is ruled by numpy's overhead.

It only tries. It takes no eigenvalues and guards against no rounding, so it may fail or stop at
the wrong beams; the certificate then leaves that problem to `newton`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cellbeam.arrays import Complexes, Floats, Mask, from_db, to_db
from cellbeam.certificate.batch import verdicts
from cellbeam.certificate.rounding import blur
from cellbeam.maths import pencil
from cellbeam.maths.batch import Batch, Couplings, diagonals
from cellbeam.problem import Problem

_MAX_USERS, _MAX_ANTENNAS = 100, 16  # past these, overhead no longer rules
_BATCH_BYTES = 2 * 1024**2  # of links, so that they stay in the cache
_MAX_STEPS, _MAX_STEPS_TO_FEASIBLE = 20, 6
_PLAIN_STEPS = 4  # on the duals, for beams that cannot meet the targets
# Inverse iteration is shifted by a share of the beam's Rayleigh quotient. Up to a half, only the
# best beam attracts. Near 1 every eigenvector does, and far faster.
_SAFE_SHIFT, _FAST_SHIFT = 0.5, 0.9999
_NEAR = 0.1  # the relative step of the duals below which the beams are trusted


class Optimum(NamedTuple):
    """Certified, for a problem without its limits."""

    lower_bound_w: float
    power_w: Floats
    beams: Complexes
    duals: Floats
    sinr_db: Floats
    gains: Floats


def is_small(problem: Problem) -> bool:
    stack = problem.links.stack
    if stack is None or problem.is_open or stack.nbytes > _BATCH_BYTES:
        return False
    return bool(stack.shape[1] <= _MAX_USERS and stack.shape[2] <= _MAX_ANTENNAS)


def optima(problems: Sequence[Problem], tol: float) -> list[Optimum | None]:
    """None for a problem that is not small, or not settled. Each is as it would be alone."""
    alike: dict[object, list[int]] = {}
    for index, problem in enumerate(problems):
        if is_small(problem):
            kind = problem.links.dense().shape, problem.serving_bs.tobytes()
            alike.setdefault(kind, []).append(index)
    found: dict[int, Optimum | None] = {}
    for indices in alike.values():
        size = _BATCH_BYTES // problems[indices[0]].links.dense_bytes
        for first in range(0, len(indices), size):
            some = indices[first : first + size]
            found.update(zip(some, _optima([problems[index] for index in some], tol), strict=True))
    return [found.get(index) for index in range(len(problems))]


def _optima(alike: list[Problem], tol: float) -> list[Optimum | None]:
    try:
        with np.errstate(all="ignore"):
            return _certified(alike, tol)
    except np.linalg.LinAlgError:  # numpy does not say whose matrix is singular
        return [None] if len(alike) == 1 else [_optima([each], tol)[0] for each in alike]


def _certified(alike: list[Problem], tol: float) -> list[Optimum | None]:
    each = [problem.links.dense() for problem in alike]
    stacks = np.array(each) if len(each) > 1 else each[0][None]
    targets = from_db(np.array([problem.sinr_target_db for problem in alike]))
    batch = Batch.of(stacks, alike[0].serving_bs, targets)
    arrived, beams, duals = _descended(batch, math.sqrt(tol) / 10)
    found: list[Optimum | None] = [None] * len(alike)
    if not arrived.any():
        return found
    noise_w = np.array([problem.noise_w for problem in alike])[arrived]
    beams, duals = beams[arrived], duals[arrived]
    beams = pencil.with_real_lead(beams.reshape(-1, beams.shape[-1])).reshape(beams.shape)
    verdict = verdicts(batch.only(arrived), noise_w, beams, duals, blur(alike[0]), tol)
    bounds_w, sinr_db = verdict.lower_bound_w.tolist(), to_db(verdict.sinr)
    rows = zip(bounds_w, verdict.power_w, beams, duals, sinr_db, verdict.gains, strict=True)
    for index, is_optimal, row in zip(arrived.nonzero()[0], verdict.optimal, rows, strict=True):
        if is_optimal:
            found[index] = Optimum(*row)
    return found


def _descended(batch: Batch, step_tol: float) -> tuple[Mask, Complexes, Floats]:
    """Which networks came to rest, and their beams and duals. Each stops when it does."""
    duals, beams = batch.targets / batch.own_gains, _strongest_columns(batch.signals)
    active, arrived = np.arange(len(duals)), np.zeros(len(duals), dtype=bool)
    last_beams, last_duals = np.empty_like(beams), np.empty_like(duals)
    shifts = np.zeros(duals.shape)
    for step in range(1, _MAX_STEPS + 1):
        beams = _better_beams(batch, duals, shifts, beams)
        law = Couplings(batch.gains(beams), batch.targets)
        exact = needs = law.solutions()
        moves = np.abs(exact / duals - 1).max(axis=1)
        if not exact.min() > 0:
            is_feasible = exact.min(axis=1) > 0
            for _ in range(_PLAIN_STEPS):
                duals = law.need(duals)
            exact = np.where(is_feasible[:, None], exact, duals)
            needs = np.where(is_feasible[:, None], exact, law.need(duals))
            moves[~is_feasible] = np.inf if step < _MAX_STEPS_TO_FEASIBLE else np.nan
        shares = np.where(moves < _NEAR, -_FAST_SHIFT, -_SAFE_SHIFT)
        duals, shifts = exact, shares[:, None] * needs / batch.targets
        if moves.min() > step_tol:
            continue
        rests, goes_on = moves <= step_tol, moves > step_tol  # NaN is neither: it is given up
        done = active[rests]
        arrived[done], last_beams[done], last_duals[done] = True, beams[rests], duals[rests]
        if not goes_on.any():
            break
        active, beams, duals, shifts = (each[goes_on] for each in (active, beams, duals, shifts))
        batch = batch.only(goes_on)
    return arrived, last_beams, last_duals


def _strongest_columns(signals: Complexes) -> Complexes:
    """Beams that cannot miss their users."""
    each = signals.reshape(-1, *signals.shape[2:])
    strongest = each.diagonal(axis1=1, axis2=2).real.argmax(axis=1)
    return each[np.arange(len(each)), :, strongest].reshape(signals.shape[:3])


def _better_beams(batch: Batch, duals: Floats, shifts: Floats, beams: Complexes) -> Complexes:
    """One step of inverse iteration, against the noise and the other users' duals."""
    covariances = batch.sums(duals, shifts)
    diagonals(covariances)[:] += 1.0
    better = np.linalg.solve(covariances, batch.signals @ beams[..., None])
    return pencil.unit(np.asarray(better, dtype=np.complex128)[..., 0])
