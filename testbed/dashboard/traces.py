"""Levels over time for many users or base stations, in a bounded block of memory."""

import numpy as np

from cellbeam.arrays import Floats
from testbed.figures.history import MAX_SAMPLES, worth_keeping

_BUDGET_VALUES = 4_000_000  # 16 MB; a larger network gets fewer samples
_MIN_SAMPLES = 240


class Traces:
    """A sample is `[subjects, fields]`, with NaN for the unknown, and holds until the next.

    Two fields are appended: the least and the most of the first one, so that thinning out old
    samples never hides a peak.
    """

    def __init__(self, field_count: int) -> None:
        self._time_s: Floats = np.empty((0, 2))  # of the first and the last that a sample merges
        self._samples = np.empty((0, 0, field_count + 2), dtype=np.float32)
        self._count = 0

    @property
    def held_bytes(self) -> int:
        return self._samples.nbytes + self._time_s.nbytes

    def of(self, subject: int) -> tuple[Floats, Floats]:
        """The times `[2, T]` and the levels `[fields + 2, T]`; none for an unknown subject."""
        if not 0 <= subject < self._samples.shape[1]:
            return np.empty((2, 0)), np.empty((self._samples.shape[2], 0))
        levels = self._samples[: self._count, subject].T.astype(np.float64)
        return self._time_s[: self._count].T.copy(), levels

    def add(self, time_s: float, levels: Floats) -> None:
        """Subjects may be added at the end, but never taken away."""
        sample = np.column_stack([levels, levels[:, 0], levels[:, 0]]).astype(np.float32)
        if len(sample) > self._samples.shape[1]:
            self._widen(sample.shape)
        if self._count and np.array_equal(sample, self._samples[self._count - 1], equal_nan=True):
            return
        self._make_room(len(self._time_s))
        self._time_s[self._count], self._samples[self._count] = time_s, sample
        self._count += 1

    def _widen(self, shape: tuple[int, ...]) -> None:
        capacity = min(max(_BUDGET_VALUES // (shape[0] * shape[1]), _MIN_SAMPLES), MAX_SAMPLES)
        self._make_room(capacity)
        held = self._samples[: self._count]
        # Written once now, so that the process does not grow as the rows fill.
        self._samples = np.full((capacity, *shape), np.nan, dtype=np.float32)
        self._samples[: self._count, : held.shape[1]] = held
        self._time_s = np.resize(self._time_s, (capacity, 2))

    def _make_room(self, capacity: int) -> None:
        if self._count < capacity:
            return
        held = self._samples[: self._count]
        lasts = worth_keeping(self._time_s[: self._count, 1], capacity)
        firsts = np.append(0, lasts[:-1] + 1)
        merged = held[lasts]
        merged[..., -2] = np.fmin.reduceat(held[..., -2], firsts)
        merged[..., -1] = np.fmax.reduceat(held[..., -1], firsts)
        time_s = self._time_s[np.column_stack([firsts, lasts]), [0, 1]]
        self._count = len(lasts)
        self._samples[: self._count], self._time_s[: self._count] = merged, time_s
