"""How the best beams of a BS with thin links turn with the prices, worked out in its frame."""

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, adjoint
from cellbeam.maths import low_rank
from cellbeam.maths.frames import Frame
from cellbeam.maths.links import ThinCell
from cellbeam.solver.uplink import Uplink

_CHUNK_ENTRIES = 2**20


def thin_curvature(
    uplink: Uplink,
    cell: ThinCell,
    frame: Frame,
    design: tuple[Complexes, Floats, Floats],
    share: float,
    changes: tuple[Indices, Floats, Floats],
) -> Floats:
    """`[F, F]`: this cell's term of `engine.curvature.beam_curvature`.

    `design` is all users' beams, powers and duals. `changes` is the F limits whose prices move,
    by how much each does, and how all duals follow, `[U, F]`.
    """
    problem, (free, prices, moves), reached = uplink.problem, changes, cell.block.users
    size, forms = problem.bs_antennas[cell.bs], problem.constraints.forms.get(cell.bs)
    beams, power_w, duals = design[0][cell.users, :size], design[1][cell.users], design[2][reached]
    rises = np.tile(prices * (free == cell.bs), (size, 1))  # of each antenna's tariff
    if forms is not None and len(forms.matrices):
        frame = frame.in_antennas(cell.block)
    elif forms is not None:
        rises += forms.diagonals.T @ ((forms.rows[:, None] == free - problem.bs_count) * prices)
    covariance, inside = frame.covariance(duals), frame.coordinates(beams)
    signals = frame.links.factors[cell.slots]
    if (mixing := uplink.mixing(cell, share)) is not None:
        signals = signals @ mixing
    bend = _outside_the_span(frame, duals, beams, power_w, rises)
    step = max(_CHUNK_ENTRIES // (len(covariance) * max(len(free), len(reached), size)), 1)
    for at in (slice(first, first + step) for first in range(0, len(beams), step)):
        pulls = low_rank.echoes(frame.links.factors, inside[at]) @ moves[reached]
        if frame.basis is not None:
            pulls += (adjoint(frame.basis) * beams[at, None, :]) @ rises
        else:
            pulls += beams[at, :, None] * rises
        if forms is not None and len(forms.matrices):
            pulls += forms.times(beams[at], free - problem.bs_count) * prices
        bend += low_rank.beam_curvature(signals[at], covariance, inside[at], pulls, power_w[at])
    return bend


def _outside_the_span(
    frame: Frame, duals: Floats, beams: Complexes, power_w: Floats, rises: Floats
) -> Floats:
    """No link reaches there, so all beams turn against the bare tariff, and share one sum."""
    if frame.basis is None or (frame.scales is None and (rises == rises[0]).all()):
        return np.zeros((rises.shape[1], rises.shape[1]))
    ease = -frame.basis @ adjoint(frame.basis)
    ease.flat[:: len(ease) + 1] += 1.0 if frame.scales is None else frame.scales**2
    ease *= adjoint(beams) @ (beams * (2 * power_w / frame.least_level(duals))[:, None])
    return np.asarray(rises.T @ ease.real @ rises)
