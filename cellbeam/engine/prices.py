"""The step on the prices of the limits.

The least cost of meeting the targets is concave in the prices, and its gradient is the use of each
limit. So the right prices maximise that cost less the price of all the bounds.
"""

from typing import NamedTuple

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.maths.box import box_maximum

# A step shortens when a price turns back, and lengthens more slowly, so that a cycle dies out.
_SHORTENING, _LENGTHENING = 0.5, 1.3
# Beams that cannot turn, as with one antenna, leave no curvature at all.
_LEAST_CURVATURE = 1e-12


def price_step(
    prices: Floats, use_w: Floats, bounds_w: Floats, curvature: Floats, box: tuple[Floats, Floats]
) -> Floats:
    """Newton's step: the relative change of each of F prices, between the two sides of `box`.

    `curvature` `[F, F]` is minus the Hessian of the least cost, for such relative changes.
    """
    sizes_w = prices * np.maximum(use_w, bounds_w)
    bend = curvature + np.diag(_LEAST_CURVATURE * (sizes_w + curvature.diagonal()))
    return box_maximum(prices * (use_w - bounds_w), bend, *box)


class Damping(NamedTuple):
    """For a caller that cannot try a step and take it back."""

    shares: Floats  # of each price's step, that are taken
    last: Floats  # the step before, in full

    def after(self, step: Floats, most: float = 1.0) -> "Damping":
        """The secant method: if this step undoes half the last, that was 1.5 times too long."""
        ratios = np.divide(step, self.last, out=np.ones(step.shape), where=self.last != 0)
        # The more it has had to shorten, the more slowly it regrows, or a long cycle would last.
        lengthening = _LENGTHENING ** (np.minimum(self.shares, 1.0) ** 0.25)
        shares = self.shares / np.clip(1 - ratios, 1 / lengthening, 1 / _SHORTENING)
        return Damping(np.minimum(shares, most), step)
