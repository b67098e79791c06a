"""Averages noisy errors, and says when and by how much to correct what was expected.

A bank of running means, from quick to slow, looks for an error that chance cannot explain. A large
change shows in the quick ones within a few samples, and a small one in the slow ones later.
"""

import math

# The slowest resolves a fifth of a standard deviation or less.
_MEMORIES = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
# In standard errors. At a thousand samples a second, chance passes it about once in days.
_ALARM = 6.0
_REFINEMENT = 2.0  # standard errors, below which a correction is not worth improving
_NOISE_MEMORY = 512  # samples, for the estimate of the noise
_FIRST_NOISE_SAMPLES = 4
_FIRST_MEAN = 10  # samples
_ENOUGH_SAMPLES = 320  # for a verdict


class Averager:
    """Averages one quantity of one user. Errors are measured over expected, as logarithms."""

    def __init__(self, resolution: float, *, is_doubtful: bool = False) -> None:
        """`is_doubtful` says that some error is to be expected, so that any mean beats none."""
        self._refinement = 0.0 if is_doubtful else _REFINEMENT
        self._resolution = resolution  # errors below this are never worth correcting
        self._noise_variance, self._noise_count = 0.0, 0
        self._last: float | None = None
        self._means = [0.0] * len(_MEMORIES)
        self._spreads = [1.0] * len(_MEMORIES)  # the variance of each, over that of a sample
        self._count = 0  # since the last alarm
        self._doubt = 0.0  # the spread of the last correction
        self._refine_at = _FIRST_MEAN if is_doubtful else math.inf

    @property
    def error(self) -> float:
        """The best estimate of what is left to correct."""
        return self._means[-1] if self._count else 0.0

    @property
    def variance(self) -> float:
        """The variance of the estimated error."""
        return self._noise_variance * self._spreads[-1]

    @property
    def variance_at_verdict(self) -> float:
        return self._noise_variance / _ENOUGH_SAMPLES

    @property
    def has_enough(self) -> bool:
        is_exact = (
            self._noise_count >= _FIRST_NOISE_SAMPLES and self.variance <= self._resolution**2
        )
        return self._count >= (1 if is_exact else _ENOUGH_SAMPLES)

    def add(self, error: float, *, is_repeat: bool) -> float:
        """Returns the correction to make now, mostly 0. A repeat measured the same as the last."""
        self._count += 1
        for place, memory in enumerate(_MEMORIES):
            weight = 1 / min(self._count, memory)
            self._means[place] += weight * (error - self._means[place])
            self._spreads[place] = (1 - weight) ** 2 * self._spreads[place] + weight**2
        last, self._last = self._last, error
        correction = self._correction()
        if is_repeat and last is not None:
            self._note_noise((error - last) ** 2 / 2)
        if correction:
            self._last -= correction
            self._means = [mean - correction for mean in self._means]
        return correction

    def _note_noise(self, variance: float) -> None:
        if self._noise_count >= _FIRST_NOISE_SAMPLES:  # a step in the channel is not noise
            variance = min(variance, max(_ALARM**2 * self._noise_variance, self._resolution**2))
        self._noise_count = min(self._noise_count + 1, _NOISE_MEMORY)
        self._noise_variance += (variance - self._noise_variance) / self._noise_count

    def _correction(self) -> float:
        if self._noise_count < _FIRST_NOISE_SAMPLES:
            return 0.0
        # An estimate of the noise from few samples may be far too low.
        bar = _ALARM**2 * self._noise_variance * (1 + 24 / self._noise_count)
        for mean, spread in zip(self._means, self._spreads, strict=True):
            if mean**2 > max(bar * (spread + self._doubt), self._resolution**2):
                self._count, self._doubt, self._refine_at = 0, spread, _doubled(1 / spread)
                return mean
        if self._count < self._refine_at:
            return 0.0
        # Each time that the samples since the alarm have doubled, their mean is worth taking.
        self._doubt = self._spreads[-1]
        self._refine_at = _doubled(self._count + 1) if self._count < _MEMORIES[-1] else math.inf
        is_worth_it = self.error**2 > max(self._refinement**2 * self.variance, self._resolution**2)
        return self.error if is_worth_it else 0.0


def _doubled(count: float) -> float:
    """The next of 5, 10, 20, …, among which is the count for a verdict."""
    return _FIRST_MEAN * 2.0 ** math.ceil(math.log2(count / _FIRST_MEAN))
