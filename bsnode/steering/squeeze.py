"""Keeps a BS's measured demand under its cap, where no model can be trusted to.

With no model, the value is the price of a watt. With a model that expects too little, as under a
report threshold, it is the factor by which the BS understates its cap.
"""

import math

from bsnode.steering import tuning


class Squeeze:
    """A secant method on logarithms. The caller lets each step have its effect before the next."""

    def __init__(self, price: float | None) -> None:
        self.value = min(price or 1.0, tuning.MAX_SQUEEZE)
        # A model gives up as much power as the cap is understated by.
        self._first_gain = 1.0 if price is None else tuning.FIRST_GAIN
        self._gain, self._steps = self._first_gain, 0
        self._last_error: float | None = None
        self._resting_excess = math.inf

    def is_exhausted(self, excess: float) -> bool:
        """`excess` is the logarithm of the demand over the cap."""
        return self.value >= tuning.MAX_SQUEEZE and excess > 0

    def is_content(self, excess: float, tol: float) -> bool:
        return (
            (excess <= 0 and (self.value == 1 or excess >= -self._band(tol)))
            or self.is_exhausted(excess)
            or math.isclose(excess, self._resting_excess, rel_tol=tuning.CALM)
        )

    def error(self, excess: float, tol: float) -> float:
        """How far the power is from its aim, just under the cap: beams over it certify nothing."""
        return excess + self._band(tol) / 2

    def rest(self) -> None:
        """The next step starts a new search."""
        self._gain, self._steps, self._last_error = self._first_gain, 0, None

    def step(self, excess: float, tol: float) -> None:
        self._steps += 1
        if self._steps > tuning.MAX_SQUEEZE_STEPS and excess < 0:
            self._resting_excess = excess
            return
        error, most = self.error(excess, tol), tuning.MAX_GAIN_CHANGE
        if self._last_error is not None:
            self._gain /= min(max(1 - error / self._last_error, 1 / most), most)
        self._gain = min(self._gain, tuning.MAX_RADIUS / abs(error))
        self._last_error, self._resting_excess = error, math.inf
        self.value = min(max(self.value * math.exp(self._gain * error), 1.0), tuning.MAX_SQUEEZE)

    def _band(self, tol: float) -> float:
        """Each watt left unused costs the network `value - 1` watts."""
        return tol / 5 / self.value
