"""The emulated radio, with a random error on each measurement."""

import math
from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import from_db
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from protocol.wire.messages import Transmission
from usernode.emulated_radio import EmulatedRadio
from usernode.fed_radio import FedRadio
from usernode.radio import Measurement

_LEAST_PERIOD_S = 0.002  # between measurements


class NoisyRadio(FedRadio):
    """An emulated radio with noisy measurements, which it feeds in as a real one would."""

    def __init__(
        self, users: Sequence[int], truth: Timeline, settings: Settings, seed: int
    ) -> None:
        self.exact = EmulatedRadio(users, truth, settings, seed)
        super().__init__(users, truth.problem.noise_w, self.exact.audible, settings)
        self._noise_db, self._rng = settings.measurement_noise_db, np.random.default_rng([seed, 1])
        self._period_s, self._due_s = max(settings.power_period_s, _LEAST_PERIOD_S), -math.inf
        self._true: list[Measurement | None] = []
        self.feed_estimates(self.exact.links())

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        self.exact.hear(bs, transmission, now_s)
        super().hear(bs, transmission, now_s)

    def poll(self, now_s: float, scenario_time_s: float) -> tuple[bool, float]:
        self._changed |= self.exact.poll(now_s, scenario_time_s)[0]
        if self.exact.links() is not self.links():
            self.feed_estimates(self.exact.links())
        if now_s >= self._due_s:
            self._due_s = now_s + self._period_s
            errors = from_db(self._rng.normal(0, self._noise_db, (len(self._true), 2))).tolist()
            for place, (true, (first, second)) in enumerate(zip(self._true, errors, strict=True)):
                if true is not None and true.gain > 0:
                    gain, heard_w = true.gain * first, true.interference_w * second
                    self.feed_measurement(place, gain, heard_w, true.revision, now_s)
        changed, due_s = super().poll(now_s, scenario_time_s)
        return changed, min(due_s, self._due_s)

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        self._true = self.exact.measure(serving_bs)
        return super().measure(serving_bs)
