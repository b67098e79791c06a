"""Tells a new estimate of a user's matrices from the old one with new noise on it.

Nobody need say how noisy estimates are. Noise leaves an estimate as far from the last as from the
one before that, whereas a channel that moves gets further away with each step.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from cellbeam.arrays import Complexes, Floats, traces

Matrices = Mapping[int, Complexes]  # one user's, by BS

_FIRST_STEPS, _MOST_STEPS = 2, 32  # from which the noise is learned
_DOUBTFUL_STEPS = 8  # kept while they do not look like noise
# Two steps' distance over one step's: noise gives 1, a random walk 2, and a straight path 4.
_SCATTER = 0.4, 1.6
# Squared distances, over their mean under noise, that are a change. Strength is a single number,
# and so strays further by chance than shape does.
_CHANGE = np.array([30.0, 10.0])
_MOST_NOISE = 0.5  # what about four pilots give
# The same pilots serve every link, so none is this much noisier than the strongest.
_UNEVEN = 5.0
_ROUNDING = 1e-26
_WEAK = 0.03  # of the strongest link; the errors of weaker ones count for less
_CHANGES_TO_FORGET = 3  # in a row, since the noise itself may have grown


class SteadyEstimate:
    """One user's. `held` is the estimate to report."""

    def __init__(self) -> None:
        self.held: Matrices = {}
        self._recent: deque[Matrices] = deque(maxlen=2)
        self._steps: deque[Floats] = deque(maxlen=_MOST_STEPS)  # to the last, and the one before
        self._changes = 0

    def offer(self, new: Matrices) -> bool:
        """Returns whether it is news, and so is now held."""
        if not self._recent or _are_exact(new, self._recent[-1]):
            self._recent.clear()
            self._steps.clear()
        is_scatter = self._is_scatter()
        noise = self._noise() if is_scatter else None
        is_change = noise is not None and bool((_distances(new, self.held) > _CHANGE * noise).any())
        self._changes = self._changes + 1 if is_change else 0
        if is_change:
            self._recent.clear()  # this step says nothing about the noise
        if self._changes >= _CHANGES_TO_FORGET:
            self._steps.clear()
        while not is_scatter and len(self._steps) >= _DOUBTFUL_STEPS:
            self._steps.popleft()  # so that a user who stops is soon seen to have
        if len(self._recent) == 2:
            self._steps.append(np.array([_distances(new, old) for old in reversed(self._recent)]))
        self._recent.append(new)
        if is_news := noise is None or is_change:
            self.held = new
        return is_news

    def _is_scatter(self) -> bool:
        if len(self._steps) < _FIRST_STEPS:
            return False
        one, two = np.mean(self._steps, axis=0)
        if not (varies := one > 0).any() or one.mean() > _MOST_NOISE:
            return False
        return bool(_SCATTER[0] < np.median(two[varies] / one[varies]) < _SCATTER[1])

    def _noise(self) -> Floats | None:
        """The distances that noise alone may be expected to give, if that is what they are."""
        noise, count = np.mean(self._steps, axis=(0, 1)), len(self._steps)
        by_link, strongest = noise.sum(axis=1), np.argmax([*map(traces, self.held.values())])
        if by_link.max() > _UNEVEN * by_link[strongest]:
            return None
        # A figure from a few steps of one link may be far too low.
        return np.asarray(noise * (1 + 4 / count) + noise.mean(axis=0) * 2 / count)


def _are_exact(new: Matrices, last: Matrices) -> bool:
    """Fresh noise never leaves a matrix as it was, or only scaled."""
    if new.keys() != last.keys() or any(new[bs].shape != last[bs].shape for bs in new):
        return True
    least = _WEAK * max(map(traces, new.values()))
    return any(
        traces(matrix) >= least and not (shape if len(matrix) > 1 else strength)
        for matrix, (strength, shape) in zip(new.values(), _distances(new, last), strict=True)
    )


def _distances(first: Matrices, second: Matrices) -> Floats:
    """`[links, 2]`: the squared relative differences in strength and in shape."""
    gains = np.array([[traces(each[bs]) for each in (first, second)] for bs in first])
    floor, distances = _WEAK * gains.max() or 1.0, np.zeros((len(first), 2))
    for row, (bs, (one, other)) in enumerate(zip(first, gains, strict=True)):
        distances[row, 0] = np.log((one + floor) / (other + floor)) ** 2
        if (least := min(one, other)) > 0:
            apart = np.linalg.norm(first[bs] / one - second[bs] / other)
            distances[row, 1] = (apart * least / (least + floor)) ** 2
    return np.where(distances > _ROUNDING, distances, 0.0)
