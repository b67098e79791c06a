"""Gives admission control its view of the network."""

import math

import numpy as np

from bsnode.admission import View
from bsnode.backhaul import Backhaul
from bsnode.change import relative_change
from cellbeam.arrays import Floats
from protocol.wire.messages import MAX_VALUE

_SHAKEN = 0.01  # a relative change that shows the duals to be far from their end
_MIN_ROUND_S = 0.005


class StrainGauge:
    def __init__(self) -> None:
        self.strain = 0.0
        self._worst_user: int | None = None
        self._levels: Floats = np.empty(0)
        self._shaken_s = -math.inf

    def measure(self, users: tuple[int, ...], strains: Floats) -> None:
        """The strain follows only large changes, so that it is not sent for ever."""
        self._worst_user = users[int(strains.argmax())] if users else None
        strain = min(float(strains.max(initial=0.0)), MAX_VALUE)
        if (strain > 1) != (self.strain > 1) or abs(strain - self.strain) > _SHAKEN * strain:
            self.strain = strain

    def view(self, backhaul: Backhaul, moved_s: float, now_s: float) -> View:
        rivals, load = backhaul.rivals(now_s), backhaul.load()
        strains = [self.strain, *(rival.strain for rival in rivals)]
        levels = np.concatenate([backhaul.sent_duals, strains])
        if relative_change(self._levels, levels) > _SHAKEN or backhaul.is_sending_matrices(now_s):
            self._levels, self._shaken_s = levels, now_s
        round_s = max(backhaul.known_round_s(now_s), _MIN_ROUND_S)
        strain = backhaul.sent_strain or 0.0
        return View(strain, self._worst_user, rivals, load, round_s, self._shaken_s, moved_s)
