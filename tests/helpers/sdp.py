"""The semidefinite relaxation in CVXPY: an independent answer, exact where there are no limits."""

import math

import cvxpy as cp
import numpy as np

from tests.helpers.limited import limit_forms


def sdp_total_power_w(problem, solver=cp.CLARABEL, **options):
    """The optimum, inf if the solver finds none exists, or None if it is unsure."""
    return sdp_optimum(problem, solver, **options)[0]


def sdp_optimum(problem, solver=cp.CLARABEL, **options):
    """`sdp_total_power_w`, and whether the solution has rank one, so that beams can reach it."""
    total_w, unit_w, targets_met, cap_shares, covariances = _relaxation(problem)
    within_caps = [] if cap_shares is None else [cap_shares <= 1]
    least = _least(total_w, [targets_met, *within_caps], solver, **options)
    if least is None or math.isinf(least):
        return least, False
    return least * unit_w, all(_has_rank_one(each.value) for each in covariances)


def sdp_cap_share(problem):
    """The least share of the limits that meets the targets. Well posed on both sides of 1."""
    _, _, targets_met, cap_shares, _ = _relaxation(problem)
    return _least(cp.max(cap_shares), [targets_met], cp.CLARABEL)


def _has_rank_one(real):
    (upper_left, upper_right), (lower_left, lower_right) = (
        np.hsplit(half, 2) for half in np.vsplit(real, 2)
    )
    values = np.linalg.eigvalsh(upper_left + lower_right + 1j * (lower_left - upper_right))
    return values[:-1].sum() < 1e-4 * values[-1]


def _real(forms):
    """A Hermitian form in w is a real symmetric form in [Re w, Im w]."""
    return np.block([[forms.real, -forms.imag], [forms.imag, forms.real]])


def _relaxation(problem):
    users, antennas = problem.user_count, problem.antenna_count
    targets = 10 ** (problem.sinr_target_db / 10)
    links = problem.R[problem.serving_bs].swapaxes(0, 1)  # [u, v]: from v's BS to user u
    own = np.arange(users)
    # On raw units CVXPY reports a far too low total as optimal. So each row is in units of its
    # noise, and each user's power in units of what it would need alone.
    unit_w = targets * problem.noise_w / np.linalg.eigvalsh(links[own, own])[:, -1]
    weights = -np.outer(1 / problem.noise_w, unit_w)
    weights[own, own] /= -targets
    rows = (weights[:, :, None, None] * _real(links)).reshape(users, -1)
    costs = np.kron(unit_w / unit_w.sum(), np.eye(2 * antennas).ravel())
    covariances = [cp.Variable((2 * antennas, 2 * antennas), PSD=True) for _ in own]
    stacked = cp.hstack([cp.vec(covariance, order="C") for covariance in covariances])
    shares = [
        (_real(forms[problem.serving_bs]) * (unit_w / bound_w)[:, None, None]).ravel()
        for forms, bound_w in limit_forms(problem).values()
    ]
    cap_shares = np.array(shares) @ stacked if shares else None
    return costs @ stacked, unit_w.sum(), rows @ stacked >= 1, cap_shares, covariances


def _least(cost, constraints, solver, **options):
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        program.solve(solver=solver, **options)
    except cp.SolverError:
        return None
    if program.status == cp.OPTIMAL:
        return program.value
    return math.inf if program.status == cp.INFEASIBLE else None
