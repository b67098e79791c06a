"""If the model does not bring rest, the plain update has a turn, each time a longer one."""

import math

from bsnode.steering import tuning
from bsnode.steering.view import View


class Patience:
    def __init__(self) -> None:
        self.rounds = 0  # in which the duals have moved, on the present problem
        self.rest_ends_s = -math.inf  # until then the model is set aside
        self._problem: object = None
        self._rest_rounds = tuning.PATIENCE_ROUNDS

    def count(self, view: View, *, has_moved: bool, is_still: bool) -> None:
        problem = view.roster(0), view.channels, [sheet.cap_w for sheet in view.sheets]
        if problem != self._problem or is_still:
            self.rounds, self._problem = 0, problem
        self.rounds += has_moved

    def rest_if_spent(self, hops: int, now_s: float, round_s: float) -> None:
        if self.rounds > tuning.PATIENCE_ROUNDS * hops:
            self.rest_ends_s = now_s + self._rest_rounds * round_s
            self.rounds, self._rest_rounds = 0, 2 * self._rest_rounds
