"""Watches the power that a BS's users really demand, beside its cap."""

import math

import numpy as np

from bsnode.steering import tuning
from bsnode.steering.squeeze import Squeeze
from bsnode.steering.stillness import Stillness
from cellbeam.arrays import Floats
from cellbeam.scenarios.settings import Settings


class CapGuard:
    """Gives the squeeze a step whenever the demand is still, and yet not where it should be."""

    def __init__(self, cap_w: float, settings: Settings) -> None:
        self.cap_w, self._settings = cap_w, settings
        self.squeeze, self._stillness = Squeeze(1.0), Stillness()
        self._demand_w: Floats = np.empty(0)
        self._excess = -math.inf  # the logarithm of the demand over the cap
        self._slack: float | None = None  # of the excess; None while the prices are at work
        self._planned_w: float | None = None
        self._stepped_s = -math.inf

    @property
    def cap_or_none_w(self) -> float | None:
        return self.cap_w if math.isfinite(self.cap_w) else None

    @property
    def stated_cap_w(self) -> float | None:
        return self.cap_w / self.squeeze.value if math.isfinite(self.cap_w) else None

    @property
    def is_over(self) -> bool:
        return self._excess > 0

    @property
    def is_exhausted(self) -> bool:
        return self.squeeze.is_exhausted(self._excess)

    @property
    def is_content(self) -> bool:
        tol = self._settings.tol
        return self._slack is None or self.squeeze.is_content(self._excess - self._slack, tol)

    def start_over(self, price: float | None) -> None:
        """Begins again: from a price, the squeeze goes on; with none, it is to correct a model."""
        self.squeeze, self._slack = Squeeze(price), None

    def stand_by(self) -> None:
        """While the air is held still, the demand says nothing of the prices."""
        self._slack = None

    def trust(
        self, now_s: float, planned_w: float | None, *, is_short: bool, is_still: bool
    ) -> None:
        """A model's prices come first, if there is a plan. The squeeze takes up what they leave."""
        if self._slack is None:
            self._stepped_s = now_s
        tol, self._planned_w = self._settings.tol, planned_w
        fits = planned_w is None or planned_w * self.squeeze.value <= self.cap_w * (1 + tol)
        self._slack = 2 * tol * is_short if fits or (is_still and not is_short) else None

    def note_demand(self, demand_w: Floats, now_s: float) -> None:
        before, was_content = self._excess, self.is_content
        self._demand_w = demand_w
        self._excess = math.log(max(float(demand_w.sum()) / self.cap_w, 1e-9))
        self._stillness.note(abs(self._excess - before), now_s)
        if was_content:
            self._stepped_s = now_s
        if was_content and self._slack is not None:
            self.squeeze.rest()

    def due_s(self, round_s: float) -> float:
        """When the last step will have had its effect."""
        if self.is_content:
            return math.inf
        round_s += self._settings.beam_period_s + self._settings.power_period_s
        error = self.squeeze.error(self._excess - (self._slack or 0.0), self._settings.tol)
        still_s = self._stillness.from_s(tuning.EXCESS_PRECISION * abs(error), round_s)
        soonest_s = self._stepped_s + max(tuning.STILL_ROUNDS * round_s, tuning.SHORTEST_STILL_S)
        return max(soonest_s, min(still_s, self._stepped_s + tuning.LOCAL_ROUNDS * round_s))

    def review(self, now_s: float, round_s: float) -> None:
        if now_s >= self.due_s(round_s):
            if self._planned_w and self.is_over:  # a cap above the plan would change nothing
                self.squeeze.value = max(self.squeeze.value, self.cap_w / self._planned_w)
            self.squeeze.step(self._excess - (self._slack or 0.0), self._settings.tol)
            self._stepped_s = now_s

    def excesses(self, count: int) -> Floats | None:
        """Strains for a BS that is past its cap at any price: highest for who wants the most."""
        if not self.is_exhausted or len(self._demand_w) != count or not count:
            return None
        return np.asarray(self._demand_w / self._demand_w.max() * (1 + self._excess))
