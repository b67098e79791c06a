"""The parts of a Newton step on what a watt costs at each BS.

The least cost of meeting the targets is concave in the prices. Its gradient is each BS's power,
and its curvature is a sum of terms that each BS can work out from its own matrices.
"""

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, adjoint, traces
from cellbeam.maths.coupling import SMALLEST_GAIN, Coupling
from cellbeam.maths.sparse import scaled, solve_shifted


def dual_moves(coupling: Coupling, duals: Floats, pays: Floats) -> Floats:
    """`[U, F]`: how the duals follow a relative change in each of F prices, with beams fixed.

    `pays[u, f]` is 1 where user u is served at price f. All zero if rounding hides the answer.
    """
    system = scaled(coupling.matrix, 1 / duals, duals)
    try:
        relative = solve_shifted(system, 1 + 4 * EPSILON, pays * (coupling.offset / duals)[:, None])
    except np.linalg.LinAlgError:
        return np.zeros(pays.shape)
    return np.asarray(relative * duals[:, None])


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


def box_maximum(slope: Floats, bend: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Maximise `slope·x − x·bend·x / 2` in a box around zero, by the active-set method."""
    scale = np.sqrt(bend.diagonal())
    slope, bend = slope / scale, bend / np.outer(scale, scale)
    lowest, highest = lowest * scale, highest * scale
    position, held = np.zeros(len(slope)), np.zeros(len(slope), dtype=bool)
    for _ in range(4 * len(slope) + 4):
        step = np.zeros(len(slope))
        step[~held] = np.linalg.solve(bend[~held][:, ~held], (slope - bend @ position)[~held])
        wall = np.where(step > 0, highest, lowest)
        room = np.divide(wall - position, step, out=np.full(len(step), np.inf), where=step != 0)
        first = room.argmin()
        position += min(room[first], 1.0) * step
        if room[first] < 1:
            position[first], held[first] = wall[first], True
            continue
        inward = held * np.where(position == highest, -1, 1) * (slope - bend @ position)
        if inward.max() <= 0:
            break
        held[inward.argmax()] = False
    relative: Floats = np.clip(position, lowest, highest) / scale
    return relative
