"""The semidefinite relaxation in CVXPY: an independent answer, exact for problems without caps."""

import math

import cvxpy as cp
import numpy as np


def sdp_total_power_w(problem, solver=cp.CLARABEL, **options):
    """The optimum, inf if the solver finds none exists, or None if it is unsure."""
    total_w, unit_w, targets_met, cap_shares = _relaxation(problem)
    within_caps = [] if cap_shares is None else [cap_shares <= 1]
    least = _least(total_w, [targets_met, *within_caps], solver, **options)
    return least and least * unit_w


def sdp_cap_share(problem):
    """The least share of the caps that meets the targets. Well posed on both sides of 1."""
    _, _, targets_met, cap_shares = _relaxation(problem)
    return _least(cp.max(cap_shares), [targets_met], cp.CLARABEL)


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
    # A Hermitian form in w is a real symmetric form in [Re w, Im w].
    real_links = np.block([[links.real, -links.imag], [links.imag, links.real]])
    rows = (weights[:, :, None, None] * real_links).reshape(users, -1)
    costs = np.kron(unit_w / unit_w.sum(), np.eye(2 * antennas).ravel())
    covariances = [cp.Variable((2 * antennas, 2 * antennas), PSD=True) for _ in own]
    stacked = cp.hstack([cp.vec(covariance, order="C") for covariance in covariances])
    cap_shares = None
    if problem.max_power_w is not None:
        capped = np.flatnonzero(np.isfinite(problem.max_power_w))
        shares = (
            (capped[:, None] == problem.serving_bs) * unit_w / problem.max_power_w[capped, None]
        )
        if capped.size:
            cap_shares = np.kron(shares, np.eye(2 * antennas).ravel()) @ stacked
    return costs @ stacked, unit_w.sum(), rows @ stacked >= 1, cap_shares


def _least(cost, constraints, solver, **options):
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        program.solve(solver=solver, **options)
    except cp.SolverError:
        return None
    if program.status == cp.OPTIMAL:
        return program.value
    return math.inf if program.status == cp.INFEASIBLE else None
