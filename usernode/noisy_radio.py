"""The emulated radio, with the faults of real readings: noise, fading, steps and an outsider."""

import math
from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Floats, from_db, to_db
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from protocol.wire.messages import Transmission
from usernode.emulated_radio import EmulatedRadio
from usernode.fed_radio import FedRadio
from usernode.radio import Measurement

# It reads five times in a coherence time, but within these periods.
_LEAST_PERIOD_S, _MOST_PERIOD_S = 0.002, 0.02


class NoisyRadio(FedRadio):
    """An emulated radio with faulty readings, which it feeds in as a real one would."""

    def __init__(
        self, users: Sequence[int], truth: Timeline, settings: Settings, seed: int
    ) -> None:
        self.exact = EmulatedRadio(users, truth, settings, seed)
        super().__init__(users, truth.problem.noise_w, self.exact.audible, settings)
        self._faults, self._rng = settings, np.random.default_rng([seed, 1])
        period_s = min((settings.measurement_coherence_s or 0.0) / 5, _MOST_PERIOD_S)
        self._period_s = max(period_s, settings.power_period_s, _LEAST_PERIOD_S)
        self._read_s, self._fades = -math.inf, np.zeros((len(users), 2))
        self._true: list[Measurement | None] = []
        self.feed_estimates(self.exact.links())

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        self.exact.hear(bs, transmission, now_s)
        super().hear(bs, transmission, now_s)

    def poll(self, now_s: float, scenario_time_s: float) -> tuple[bool, float]:
        changed, exact_s = self.exact.poll(now_s, scenario_time_s)
        self._changed |= changed
        if self.exact.links() is not self.links():
            self.feed_estimates(self.exact.links())
        if now_s >= self._read_s + self._period_s:
            readings, self._read_s = self._readings(now_s, scenario_time_s).tolist(), now_s
            for place, true in enumerate(self._true):
                if true is not None and true.gain > 0:
                    gain, heard_w = readings[place]
                    self.feed_measurement(place, gain, heard_w, true.revision, now_s)
        changed, due_s = super().poll(now_s, scenario_time_s)
        return changed, min(due_s, exact_s, self._read_s + self._period_s)

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        self._true = self.exact.measure(serving_bs)
        return super().measure(serving_bs)

    def _readings(self, now_s: float, scenario_time_s: float) -> Floats:
        """`[users, 2]`: each one's gain, and all else that it hears."""
        faults, fresh = self._faults, self._rng.standard_normal(self._fades.shape)
        coherence_s = faults.measurement_coherence_s
        kept = math.exp((self._read_s - now_s) / coherence_s) if coherence_s else 0.0
        self._fades = kept * self._fades + math.sqrt(1 - kept**2) * fresh
        levels = np.ones(self._fades.shape)
        for place, true in enumerate(self._true):
            levels[place] = (true.gain, true.interference_w) if true else 1.0
        if faults.interferer_db and scenario_time_s / (faults.interferer_period_s or 1) % 1 < 0.5:
            levels[:, 1] += (from_db(faults.interferer_db) - 1) * self._noise_w
        levels *= from_db(faults.measurement_noise_db * self._fades)
        if step_db := faults.measurement_step_db:
            return from_db(np.round(to_db(levels) / step_db) * step_db)
        return levels
