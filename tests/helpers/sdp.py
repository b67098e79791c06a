"""The semidefinite relaxation in CVXPY: an independent answer, exact for problems without caps."""

import math

import cvxpy as cp
import numpy as np


def sdp_total_power_w(problem, solver=cp.CLARABEL, **options):
    """The optimum, inf if the solver finds none exists, or None if it is unsure."""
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
    constraints = [rows @ stacked >= 1]
    if problem.max_power_w is not None:
        capped = np.flatnonzero(np.isfinite(problem.max_power_w))
        shares = (
            (capped[:, None] == problem.serving_bs) * unit_w / problem.max_power_w[capped, None]
        )
        constraints.append(np.kron(shares, np.eye(2 * antennas).ravel()) @ stacked <= 1)
    program = cp.Problem(cp.Minimize(costs @ stacked), constraints)
    try:
        program.solve(solver=solver, **options)
    except cp.SolverError:
        return None
    if program.status == cp.OPTIMAL:
        return program.value * unit_w.sum()
    return math.inf if program.status == cp.INFEASIBLE else None
