"""How the best beams turn with the prices. Each BS can work out its term from its own matrices."""

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, adjoint, traces
from cellbeam.maths.coupling import SMALLEST_GAIN


def beam_curvature(
    signals: Complexes,
    covariances: Complexes,
    beams: Complexes,
    pulls: Complexes,
    power_w: Floats,
    prices: Floats | float,
) -> Floats:
    """`[F, F]`: what turning these K beams adds to minus the Hessian of the least cost.

    Each beam is the best for its signal against its covariance. `pulls` `[K, N, F]` is the change
    of that covariance with each price, times the beam. This is first-order perturbation of the
    pencil's top eigenvector.
    """
    rows, echoes = beams.conj()[:, None, :], signals @ beams[:, :, None]
    gains = np.maximum((rows @ echoes).real, SMALLEST_GAIN)
    pulls = pulls - echoes * ((rows @ pulls).real / gains)
    pulls -= beams[:, :, None] * (rows @ pulls)
    costs = (rows @ covariances @ beams[:, :, None]).real
    stiffness, directions = np.linalg.eigh(covariances - costs / gains * signals)
    softest = 1e-10 * prices + 16 * EPSILON * traces(covariances)
    give = 2 * power_w[:, None] / np.maximum(stiffness, softest[:, None])
    turns = (np.sqrt(give)[:, :, None] * (adjoint(directions) @ pulls)).reshape(-1, pulls.shape[2])
    return np.array((adjoint(turns) @ turns).real)
