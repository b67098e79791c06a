"""The transmissions that a user node has heard, and what they bring over given channels."""

import math
from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.maths.gains import beam_gains
from protocol.wire.messages import Transmission
from usernode.radio import Measurement


class Air:
    def __init__(
        self, users: Sequence[int], bs_count: int, antennas: int, silence_s: float
    ) -> None:
        self._users, self._silence_s = users, silence_s
        self.on_air: dict[int, Transmission] = {}
        self._heard_s: dict[int, float] = {}  # oldest first
        self._covariances = np.zeros((bs_count, antennas, antennas), dtype=np.complex128)
        self._changed = False

    def fits(self, bs: int, transmission: Transmission) -> bool:
        bs_count, antennas, _ = self._covariances.shape
        return bs < bs_count and transmission.antennas == antennas

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        self._heard_s.pop(bs, None)
        self._heard_s[bs] = now_s
        if bs not in self.on_air or self.on_air[bs].revision != transmission.revision:
            self.on_air[bs], self._covariances[bs] = transmission, transmission.covariance
            self._changed = True

    def poll(self, now_s: float) -> tuple[bool, float]:
        """Whether the air has changed, and when the next BS would fall silent."""
        silent_s = math.inf
        while self._heard_s:
            bs, heard_s = next(iter(self._heard_s.items()))
            if now_s < heard_s + self._silence_s:
                silent_s = heard_s + self._silence_s
                break
            del self._heard_s[bs], self.on_air[bs]
            self._covariances[bs], self._changed = 0.0, True
        changed, self._changed = self._changed, False
        return changed, silent_s

    def measure(
        self, channels: Complexes, noise_w: Floats, serving_bs: Sequence[int]
    ) -> list[Measurement | None]:
        bs_count, user_count = channels.shape[:2]
        links = channels.reshape(bs_count, user_count, -1).view(np.float64)
        covariances = self._covariances.reshape(bs_count, -1).view(np.float64)
        by_bs_w = np.maximum(links @ covariances[:, :, None], 0.0)[:, :, 0]
        # The serving BS is summed beam by beam, since subtracting the signal would lose digits.
        by_bs_w[serving_bs, range(user_count)] = 0.0
        outside_w = (by_bs_w.sum(axis=0) + noise_w).tolist()
        measurements: list[Measurement | None] = [None] * user_count
        for bs in self.on_air.keys() & serving_bs:
            heard = self.on_air[bs]
            gains = beam_gains(channels[bs], heard.beam_vectors)
            received_w = gains * heard.power_w
            for place, user in enumerate(self._users):
                if serving_bs[place] == bs and user in heard.users:
                    beam = heard.users.index(user)
                    received_w[place, beam] = 0.0
                    measurements[place] = Measurement(
                        heard.revision,
                        heard.power_w[beam],
                        float(gains[place, beam]),
                        outside_w[place] + float(received_w[place].sum()),
                    )
        return measurements
