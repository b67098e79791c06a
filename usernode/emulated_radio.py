"""A radio that holds its users' true channels, and works out what the air brings them."""

from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Complexes, traces
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from protocol.wire.errors import PeerError
from protocol.wire.messages import Transmission
from usernode.air import Air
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
        self.air = Air(users, bs_count, antennas, settings.silence_s)
        moves = any(event.action == "move" for event in truth.events)
        self.audible: list[int] = np.flatnonzero(traces(self._true).any(axis=1) | moves).tolist()

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        if not self.air.fits(bs, transmission):
            raise PeerError(
                "bad_matrix", f"its beams for {transmission.antennas} antennas fit no channel here"
            )
        self.air.hear(bs, transmission, now_s)

    def hears(self, bs: int) -> bool:
        return bs in self.air.on_air

    def poll(self, now_s: float, scenario_time_s: float) -> tuple[bool, float]:
        changed, silent_s = self.air.poll(now_s)
        before = self._true
        if scenario_time_s >= self._change_s:
            self._move(scenario_time_s)
        return changed or self._true is not before, silent_s

    def correlations(self) -> Complexes:
        return self._estimates

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        return self.air.measure(self._true, self._truth.problem.noise_w, serving_bs)

    def _move(self, scenario_time_s: float) -> None:
        before, self._states = self._states, self._truth.states(scenario_time_s)
        self._change_s = self._truth.next_change_s(scenario_time_s)
        states = enumerate(zip(before, self._states, strict=True))
        if moved := [place for place, (old, new) in states if old.moved_to_m != new.moved_to_m]:
            self._true = self._truth.problem_at(self._states).R
            self._estimates = self._estimated(self._estimates, moved)

    def _estimated(self, last: Complexes, places: Sequence[int]) -> Complexes:
        """A user who stays put keeps its estimate, so that a still network can settle."""
        if (pilots := self._settings.pilots) is None:
            return self._true
        estimates, snr_db = last.copy(), self._settings.pilot_snr_db
        for place in places:
            estimates[:, place] = estimated(self._true[:, place], pilots, snr_db, self._rng)
        return estimates
