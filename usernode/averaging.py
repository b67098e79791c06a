"""Averages a radio's errors, and says when and by how much to correct what was expected.

Means over the last 1, 2, 4, … readings look for an error that the fluctuation cannot explain. A
large change shows in the short ones, and a small one in the long ones later.
"""

import math
from collections import deque

from usernode.fluctuation import Fluctuation, learned

# In standard errors. At a thousand readings a second, chance passes it about once in days.
_ALARM = 6.0
_SIGNIFICANT = 3.0  # standard errors, below which a correction is taken back
_MEMORY = 2**14  # readings
_MOST_COHERENCE_S = 2.0  # unless the node is told
_LONGEST_BLOCK = 8.0  # coherence times
_EXACT_RUN = 3  # of equal errors, that show a radio to have no noise
_SWITCHING = 4  # alarms that each undo the last, after which such changes count as fading
_FIRST_MEAN = 10  # readings
# For a verdict: so many readings, so many independent ones, and so long.
_ENOUGH_READINGS, _ENOUGH_SPANS, _ENOUGH_S = 64, 16, 0.64


class Averager:
    """Averages one quantity of one user. Errors are measured over expected, as logarithms."""

    def __init__(
        self, least: float, coherence_s: float | None = None, *, is_doubtful: bool = False
    ) -> None:
        """`least` is an error too small to correct.

        `is_doubtful` says that some error is to be expected, so that any mean beats none.
        """
        self._least, self._is_doubtful = least, is_doubtful
        self._longest_s = _LONGEST_BLOCK * (coherence_s or _MOST_COHERENCE_S)
        self.has_enough = self._is_exact = False
        self._fluctuation, self._period_s, self._step = Fluctuation(), math.inf, 0.0
        self._raw: deque[float] = deque(maxlen=_MEMORY)  # the errors with no correction
        self._changes: deque[int] = deque(maxlen=_MEMORY)
        self._times_s: deque[float] = deque(maxlen=_ENOUGH_READINGS)
        self._until_learning = self._run = 0
        self._correction = self._doubt = 0.0  # and its variance
        self._sums = deque([0.0], maxlen=_MEMORY)  # of the raw errors, since the last alarm
        self._count = self._reversals = 0
        self._last_jump = 0.0
        self.alarm_size = 0  # the readings behind an alarm that the last one raised
        self._refine_at = _FIRST_MEAN

    @property
    def error(self) -> float:
        """The best estimate of what is left to correct."""
        count = len(self._sums) - 1
        return self._mean(count) - self._correction if count else 0.0

    @property
    def variance(self) -> float:
        """The variance of the estimated error."""
        return self._fluctuation.of_mean(len(self._sums) - 1) + self._rounding**2 / 3

    @property
    def variance_at_verdict(self) -> float:
        return self._fluctuation.of_mean(self._enough) + self._rounding**2 / 3

    def add(
        self, error: float, now_s: float, *, is_repeat: bool, step: float = 0.0, waits: bool = False
    ) -> float:
        """Returns the correction to make now, mostly 0. A repeat measured the same as the last.

        `error` is what the corrections so far have left, and `step` is the radio's resolution.
        With `waits`, noisy readings are only gathered.
        """
        raw, before, self._step = error + self._correction, self._correction, step
        self._times_s.append(now_s)
        self._learn(raw, is_repeat)
        self._count, self.alarm_size = self._count + 1, 0
        self._sums.append(self._sums[-1] + raw)
        if self._is_exact:
            self._sums, self.has_enough = deque([0.0, raw], _MEMORY), True
            self._correction = self._beyond_rounding(raw)
        elif self.is_known and not waits:
            self._follow()
        if abs(self._correction - before) <= self._least:
            self._correction = before
        return self._correction - before

    def restart(self, size: int) -> float:
        """Corrects by the mean of so many readings, and averages afresh. Returns the change."""
        if self._is_exact or not (size := min(size, len(self._sums) - 1)):
            return 0.0
        before, self._correction = self._correction, self._beyond_rounding(self._mean(size))
        self._sums, self._count, self.has_enough = deque([0.0], _MEMORY), 0, False
        self._doubt = self._fluctuation.of_mean(size)
        self._refine_at = _FIRST_MEAN * 2 ** max(math.ceil(math.log2(size / _FIRST_MEAN)), 0)
        return self._correction - before

    @property
    def is_known(self) -> bool:
        """Whether it can tell a fade from a change."""
        return self._is_exact or self._fluctuation.is_known

    @property
    def _rounding(self) -> float:
        """The most that rounding can shift a mean. Noise of half a step evens it out."""
        return self._step / 2 * (4 * self._fluctuation.variance < self._step**2)

    @property
    def _enough(self) -> float:
        readings = max(_ENOUGH_READINGS, _ENOUGH_SPANS * self._fluctuation.span)
        return min(max(readings, round(_ENOUGH_S / self._period_s)), _MEMORY / 2)

    def _mean(self, count: int) -> float:
        return (self._sums[-1] - self._sums[-1 - count]) / count

    def _beyond_rounding(self, mean: float) -> float:
        """The least correction that explains a rounded reading."""
        return math.copysign(max(abs(mean) - self._rounding, 0.0), mean)

    def _learn(self, raw: float, is_repeat: bool) -> None:
        history, changes = self._raw, self._changes
        is_equal = bool(history) and abs(raw - history[-1]) <= self._least
        self._run = self._run + 1 if is_equal else min(self._run, 0) - is_repeat
        history.append(raw)
        changes.append((changes[-1] if changes else 0) + (not is_repeat))
        # Coarse readings repeat by chance, so a noise that is known takes longer to forget.
        is_noisy = self._step or self._fluctuation.is_known
        if self._run >= (_ENOUGH_READINGS if is_noisy else _EXACT_RUN):
            self._is_exact, self._fluctuation = True, Fluctuation()
            history.clear()
            changes.clear()
            history.append(raw)
            changes.append(0)
        elif self._is_exact and self._run <= -_EXACT_RUN:
            self._is_exact, self.has_enough, self._count = False, False, 0
        self._until_learning -= 1
        if self._is_exact or self._until_learning > 0:
            return
        self._until_learning = max(len(history) // 8, 4)
        times_s = self._times_s
        self._period_s = max((times_s[-1] - times_s[0]) / max(len(times_s) - 1, 1), 1e-6)
        longest = min(self._longest_s / self._period_s, _MEMORY / 16)
        # Learning from a network that is still answering a real change would hide the next.
        was_known = self._fluctuation.is_known
        is_patient = was_known and self._reversals < _SWITCHING
        if found := learned(history, changes, longest, self._step, is_patient=is_patient):
            is_settled = was_known and (self.has_enough or self._doubt > 0)
            self._fluctuation = found._replace(is_known=found.is_known or is_settled)

    def _follow(self) -> None:
        noise, count = self._fluctuation, len(self._sums) - 1
        # An estimate of the noise from few readings may be far too low.
        bar = _ALARM**2 * (1 + 24 * noise.span / len(self._raw))
        size = 1
        while size <= count and not self._count % max(size // 2, 1):
            variance, mean = noise.of_mean(size), self._mean(size)
            apart = max(abs(mean - self._correction) - self._rounding, 0.0)
            if apart**2 > max(bar * (variance + self._doubt), self._least**2):
                jump, self.alarm_size = self.restart(size), size
                self._reversals, self._last_jump = (
                    self._reversals + (jump * self._last_jump < 0),
                    jump,
                )
                return
            size *= 2
        # Each time that the readings since the alarm have doubled, their mean is worth taking.
        is_first_verdict = not self.has_enough and self._count >= self._enough
        if self._count >= self._refine_at or is_first_verdict:
            self._reversals *= self._count < _MEMORY / 4
            self._refine_at, mean = 2 * self._count, self._beyond_rounding(self._mean(count))
            # Once there is a verdict, a correction within its error is no news.
            is_news = (mean - self._correction) ** 2 > 4 * noise.of_mean(count) * self.has_enough
            if is_news and (self._correction or self._doubt or self._is_doubtful):
                self._doubt = noise.of_mean(count)
                is_real = self._is_doubtful or mean**2 > _SIGNIFICANT**2 * self._doubt
                self._correction = mean * is_real
        self.has_enough |= is_first_verdict
