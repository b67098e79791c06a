"""Learns how much a radio's errors vary, and for how long they last.

It takes the Allan variance of the errors: half the mean square difference between the means of
neighbouring blocks, for blocks of 1, 2, 4, … readings. That needs no model of the fading. Once
blocks outlast the errors it halves at each doubling, which gives the variance of any longer mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_BLOCKS = 8  # of the longest kind, that must fit in the readings
_RESTLESS = 32  # blocks, after which an air that never rests must do
_SPANS = 50.0  # of readings, after which the span is believed
_LEFT_OUT = 1.4  # blocks of that length still miss some of the variance, and so does the clipping
_CLIP = 8.0  # times the median square, so that a real step is not taken for fading


class Fluctuation(NamedTuple):
    variance: float = 0.0  # of one reading
    span: float = 1.0  # so many readings are worth one independent reading
    is_known: bool = False  # or the errors may last longer, and vary more, than has yet been seen

    def of_mean(self, count: float) -> float:
        """The variance of the mean of so many readings in a row."""
        return self.variance * self.span / (max(count, 1) + self.span - 1)


def learned(
    errors: Sequence[float],
    changes: Sequence[int],
    longest: float,
    step: float,
    *,
    is_patient: bool,
) -> Fluctuation | None:
    """None if there are too few. Errors that outlast `longest` readings count as real changes.

    `changes` counts the changes of the air up to each reading, since those move the errors too.
    `step` is the radio's resolution. With `is_patient`, it learns only from an air at rest.
    """
    sums, counts = np.cumsum(np.append(0.0, errors)), np.array(changes)
    allan: list[float] = []
    while (size := 2 ** len(allan)) == 1 or size <= min(len(errors) / _BLOCKS, longest):
        is_still = counts[2 * size - 1 :] == counts[: 1 - 2 * size]
        jumps = (sums[2 * size :] - 2 * sums[size:-size] + sums[: -2 * size]) / size
        if is_still.sum() >= _BLOCKS // 2 * size:
            jumps = jumps[is_still]
        elif is_patient or len(errors) < _RESTLESS * size:
            break
        squares = jumps**2
        median = np.partition(squares, len(squares) // 2)[len(squares) // 2]
        allan.append(float(np.minimum(squares, max(_CLIP * median, step**2)).mean()) / 2)
    if not allan:
        return None
    variance = (sum(allan) + allan[-1]) / 2
    span = max(value * 2**level for level, value in enumerate(allan)) / (variance or 1.0)
    is_known = size > longest or min(len(errors), _BLOCKS * size) >= _SPANS * max(span, 1.0)
    # Independent readings have a span of 1, and their blocks leave nothing out.
    span = max(span, 1.0) * min(max(span / 2, 1.0), _LEFT_OUT)
    return Fluctuation(variance, span, is_known)
