"""A radio that holds its users' true channels, and works out what the air brings them."""

import math
from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Complexes, traces
from cellbeam.maths.gains import beam_gains
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from protocol.wire.errors import PeerError
from protocol.wire.messages import Transmission
from usernode.estimation import estimated
from usernode.radio import Measurement


class EmulatedRadio:
    def __init__(
        self, users: Sequence[int], truth: Timeline, settings: Settings, seed: int
    ) -> None:
        self._users, self._truth, self._settings = users, truth, settings
        bs_count, _, antennas, _ = truth.problem.R.shape
        self._states = truth.states(0.0)
        self._true = truth.problem_at(self._states).R
        self._rng = np.random.default_rng(seed)
        self._estimates = self._estimated(self._true, range(len(users)))
        self._change_s = truth.next_change_s(0.0)
        self._on_air: dict[int, Transmission] = {}
        self._heard_s: dict[int, float] = {}  # oldest first
        self._covariances = np.zeros((bs_count, antennas, antennas), dtype=np.complex128)
        self._changed = False
        moves = any(event.action == "move" for event in truth.events)
        self.audible: list[int] = np.flatnonzero(traces(self._true).any(axis=1) | moves).tolist()

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        if bs >= len(self._true) or transmission.antennas != self._true.shape[-1]:
            raise PeerError(
                "bad_matrix", f"its beams for {transmission.antennas} antennas fit no channel here"
            )
        self._heard_s.pop(bs, None)
        self._heard_s[bs] = now_s
        if bs not in self._on_air or self._on_air[bs].revision != transmission.revision:
            self._on_air[bs], self._covariances[bs] = transmission, transmission.covariance
            self._changed = True

    def hears(self, bs: int) -> bool:
        return bs in self._on_air

    def poll(self, now_s: float, scenario_time_s: float) -> tuple[bool, float]:
        silent_s = math.inf
        while self._heard_s:
            bs, heard_s = next(iter(self._heard_s.items()))
            if now_s < heard_s + self._settings.silence_s:
                silent_s = heard_s + self._settings.silence_s
                break
            del self._heard_s[bs], self._on_air[bs]
            self._covariances[bs], self._changed = 0.0, True
        if scenario_time_s >= self._change_s:
            self._move(scenario_time_s)
        changed, self._changed = self._changed, False
        return changed, silent_s

    def correlations(self) -> Complexes:
        return self._estimates

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        bs_count, user_count = self._true.shape[:2]
        links = self._true.reshape(bs_count, user_count, -1).view(np.float64)
        covariances = self._covariances.reshape(bs_count, -1).view(np.float64)
        by_bs_w = np.maximum(links @ covariances[:, :, None], 0.0)[:, :, 0]
        # The serving BS is summed beam by beam, since subtracting the signal would lose digits.
        by_bs_w[serving_bs, range(user_count)] = 0.0
        outside_w = (by_bs_w.sum(axis=0) + self._truth.problem.noise_w).tolist()
        measurements: list[Measurement | None] = [None] * user_count
        for bs in self._on_air.keys() & serving_bs:
            heard = self._on_air[bs]
            gains = beam_gains(self._true[bs], heard.beam_vectors)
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

    def _move(self, scenario_time_s: float) -> None:
        before, self._states = self._states, self._truth.states(scenario_time_s)
        self._change_s = self._truth.next_change_s(scenario_time_s)
        states = enumerate(zip(before, self._states, strict=True))
        if moved := [place for place, (old, new) in states if old.moved_to_m != new.moved_to_m]:
            self._true, self._changed = self._truth.problem_at(self._states).R, True
            self._estimates = self._estimated(self._estimates, moved)

    def _estimated(self, last: Complexes, places: Sequence[int]) -> Complexes:
        """A user who stays put keeps its estimate, so that a still network can settle."""
        if (pilots := self._settings.pilots) is None:
            return self._true
        estimates, snr_db = last.copy(), self._settings.pilot_snr_db
        for place in places:
            estimates[:, place] = estimated(self._true[:, place], pilots, snr_db, self._rng)
        return estimates
