"""The plain solver for one BS with channel vectors, as a yardstick. It shares no library code.

It works on the users' Gram matrix, by Newton's method once the beams can meet the targets, and
works out no certificate.
"""

import numpy as np


def gram_total_power_w(channels, sinr_target_db, noise_w, tol):
    """The optimum for feasible `channels` `[U, N]`, to a relative error of `tol`."""
    scaled, target = channels / np.sqrt(noise_w), 10 ** (sinr_target_db / 10)
    gram, identity, ones = scaled.conj() @ scaled.T, np.eye(len(scaled)), np.ones(len(scaled))
    duals, descending = np.zeros(len(scaled)), False
    for _ in range(10_000):
        mixes = np.linalg.inv(identity + duals[:, None] * gram)
        amplitudes = gram @ mixes
        system = -(np.abs(amplitudes) ** 2) / (mixes.conj() * amplitudes).sum(axis=0).real
        np.fill_diagonal(system, -system.diagonal() / target)
        exact = np.linalg.solve(system.T, ones)
        if exact.min() <= 0:
            duals = target / (1 + target) / amplitudes.diagonal().real
        # Convergence is quadratic: the error left is about the square of the last step.
        elif descending and np.abs(exact / duals - 1).max() <= tol**0.5:
            return float(np.linalg.solve(system, ones).sum())
        else:
            duals, descending = exact, True
    raise RuntimeError("the Gram solver did not converge")
