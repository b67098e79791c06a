"""A small quadratic programme with bounds on each variable."""

import numpy as np

from cellbeam.arrays import Floats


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
