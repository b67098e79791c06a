"""Holds the power down while the beams are unfinished.

Power control runs many times faster than the backhaul. Behind beams that cannot meet the targets,
it would multiply the powers by orders of magnitude before the neighbours' news arrives.
"""

import math

from bsnode.steering import tuning


class Limiter:
    def __init__(self) -> None:
        self._rise = math.inf  # the most power, over what the cell would need with no interference
        self._needed_rise = 1.0
        self._grown_s = -math.inf

    def most_w(self, lone_w: float) -> float:
        return self._rise * lone_w if lone_w else math.inf

    def lift(self) -> None:
        self._rise = math.inf

    def note_power(self, power_w: float, lone_w: float) -> None:
        if math.isinf(self._rise) and lone_w:
            self._needed_rise = max(power_w / lone_w, 1.0)

    def hold(self, now_s: float, round_s: float, *, may_grow: bool) -> None:
        if math.isinf(self._rise):
            self._rise, self._grown_s = tuning.HEADROOM * self._needed_rise, now_s
        elif may_grow and now_s >= self._grown_s + round_s / 2:
            self._rise, self._grown_s = self._rise * tuning.HEADROOM_GROWTH, now_s
