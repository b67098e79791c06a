"""Makes the model agree with the air: a user meets its target in one exactly when in the other."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bsnode.coordination import tuning
from cellbeam.engine.correction import corrected
from cellbeam.engine.prices import Damping


class Measured(NamedTuple):
    """What a user last measured, beside what its matrices give for the air of that moment."""

    demand_w: float
    gain_factor: float  # measured over computed
    heard_w: float  # interference and noise
    in_cell_w: float  # computed
    noise_w: float
    others_w: Mapping[int, float] | None = None  # computed, by BS. Protocol 1.1 does not say.
    error: float = 0.0  # the standard error of its SINR, relative
    is_averaging: bool = False  # so that it is not yet that accurate


class Correction(NamedTuple):
    factor: float = 1.0  # on a user's target
    extra_w: float = 0.0  # on its noise
    size: float = 0.0  # how wrong its matrices are shown to be, relative
    others_w: Mapping[int, float] | None = None
    error: float = 0.0
    damping: Damping = Damping(np.ones(()), np.zeros(()))

    def toward(
        self, seen: Measured, others_w: float, *, is_exact: bool
    ) -> tuple["Correction", float]:
        """The next one, and by how much it changes the power that the user needs, relative.

        It is damped, since a measurement is a round or two older than the beams that it shapes.
        """
        expected_w = seen.noise_w + seen.in_cell_w + others_w
        # What wrong matrices miss grows with the powers. As noise, it would drive them up for ever.
        most_extra_w = math.inf if is_exact else tuning.GROWTH * seen.noise_w
        factor, extra_w = corrected(seen.gain_factor, seen.heard_w, expected_w, most_extra_w)
        # Without the user's word on the other BSs, extra noise may be one that is out of view.
        size = abs(factor - 1) + (seen.others_w is not None) * extra_w / seen.heard_w
        step = math.log(factor / self.factor * (expected_w + extra_w) / (expected_w + self.extra_w))
        damping = self.damping.after(np.array(step))
        share = float(damping.shares) if size else 1.0
        factor = self.factor ** (1 - share) * factor**share
        extra_w = (1 - share) * self.extra_w + share * extra_w
        return Correction(factor, extra_w, size, seen.others_w, seen.error, damping), share * abs(
            step
        )


Corrections = Mapping[int, Correction]  # by user


def precision(held: Corrections) -> float:
    """A model is worth refining only to a small part of what it had wrong."""
    return min(tuning.CALM * max((c.size for c in held.values()), default=0.0), tuning.PRECISION)
