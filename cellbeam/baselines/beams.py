"""The beams of MRT, zero forcing, regularised zero forcing and SLNR. docs/compare.md has each."""

from typing import Literal, get_args

import numpy as np

from cellbeam.arrays import Complexes, Floats, adjoint
from cellbeam.certificate.usage import most_power_w
from cellbeam.errors import InputError, listed
from cellbeam.maths import pencil
from cellbeam.maths.frames import Frame
from cellbeam.maths.gains import cells
from cellbeam.problem import Problem, checked

Method = Literal["mrt", "zf", "rzf", "slnr"]
METHODS: tuple[Method, ...] = get_args(Method)

# Below this singular value of a cell's unit directions, rounding would decide the nulls.
_DEPENDENT = 1e-10


def baseline_beams(problem: Problem, method: str) -> Complexes:
    """`[U, N]`, each of unit norm. Raises InputError, with the reason, if there are none."""
    if method not in METHODS:
        raise InputError(f"the baseline is {method!r}; it must be one of {listed(METHODS)}")
    problem = checked(problem)
    if not problem.links.blocks:
        raise InputError("the problem has no channels, since it comes from a blind run's result")
    gains, beams = _strongest_modes(problem)
    if method == "mrt":
        return beams
    share_w = _equal_shares_w(problem, gains)
    if method == "slnr":
        return _least_leaking(problem, share_w)
    for bs, users in cells(problem.serving_bs):
        size = problem.bs_antennas[bs]
        directions = beams[users, :size].T
        if method == "zf":
            _require_independent(problem, bs, directions)
        snr = share_w[bs] * gains[users] / problem.noise_w[users]
        beams[users, :size] = _inverted(directions, (method == "rzf") / snr)
    return beams


def _strongest_modes(problem: Problem) -> tuple[Floats, Complexes]:
    """The top eigenpair of each user's own link. At rank one, that is the channel itself."""
    gains = np.empty(problem.user_count)
    modes = np.zeros((problem.user_count, problem.antenna_count), np.complex128)
    for users, values, tops in problem.links.own_modes(problem.serving_bs):
        gains[users], modes[users, : tops.shape[1]] = values[:, -1], tops
    return gains, modes


def _equal_shares_w(problem: Problem, gains: Floats) -> Floats:
    """`[M]`: each BS's budget over its users. With no cap, the budget is what they need alone."""
    budget_w, serving_bs, count = most_power_w(problem), problem.serving_bs, problem.bs_count
    alone_w = np.bincount(serving_bs, problem.sinr_target * problem.noise_w / gains, count)
    users = np.bincount(serving_bs, minlength=count).clip(min=1)
    return np.asarray(np.where(np.isfinite(budget_w), budget_w, alone_w) / users)


def _require_independent(problem: Problem, bs: int, directions: Complexes) -> None:
    antennas, count = directions.shape
    if count > antennas:
        raise InputError(
            f"zero forcing needs an antenna for each user of a cell, "
            f"but bs{bs} has {antennas} for {count} users"
        )
    _, sizes, mixes = np.linalg.svd(directions, full_matrices=False)
    if sizes[-1] < _DEPENDENT:
        users = np.flatnonzero(problem.serving_bs == bs)[np.abs(mixes[-1]) > 1e-6]
        names = listed([problem.user_label(user) for user in users.tolist()])
        raise InputError(
            f"zero forcing cannot tell users {names} of bs{bs} apart: "
            f"their channels' directions are linearly dependent"
        )


def _inverted(directions: Complexes, loading: Floats) -> Complexes:
    """The columns of `V (Vᴴ V + diag(loading))⁻¹` as unit rows, by QR for accuracy."""
    basis, triangle = np.linalg.qr(np.vstack([directions, np.diag(np.sqrt(loading))]))
    rows = np.linalg.solve(triangle, adjoint(basis[: len(directions)])).conj()
    return pencil.unit(np.asarray(rows, np.complex128))


def _least_leaking(problem: Problem, share_w: Floats) -> Complexes:
    beams = np.zeros((problem.user_count, problem.antenna_count), np.complex128)
    for bs, users, slots, block in (thin_cells := problem.links.thin_cells(problem.serving_bs)):
        weights = share_w[bs] / problem.noise_w[block.users]
        beams[users, : problem.bs_antennas[bs]] = Frame.of(block, 1.0).best_beams(weights, slots)
    for group in () if thin_cells else problem.links.groups(problem.serving_bs):
        size = group.size
        # Counting a user's own link as leakage changes no beam, and one matrix then serves a cell.
        heard = problem.links.weighted_sums(1 / problem.noise_w, group.stations)
        covariances = np.eye(size) + share_w[group.stations, None, None] * heard
        _, best = pencil.top_eigenpairs(covariances, group.signals, group.owner)
        beams[group.users, :size] = best
    return beams
