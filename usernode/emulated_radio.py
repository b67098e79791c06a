"""A radio that holds its users' true channels, and works out what the air brings them."""

from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Complexes
from cellbeam.maths.links import Links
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
        self._states = truth.states(0.0)
        self._true = truth.problem_at(self._states).links
        self._rng = np.random.default_rng(seed)
        self._estimates = self._estimated(self._true, range(len(users)))
        self._change_s = truth.next_change_s(0.0)
        self.air = Air(users, self._true.antennas, settings.silence_s)
        self.audible: list[int] = np.unique(self._true.table.bs).tolist()
        if any(event.action == "move" for event in truth.events):
            self.audible = list(range(truth.problem.bs_count))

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

    def links(self) -> Links:
        return self._estimates

    def correlations(self) -> Complexes:
        return self._estimates.dense()

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        return self.air.measure(self._true, self._truth.problem.noise_w, serving_bs)

    def _move(self, scenario_time_s: float) -> None:
        before, self._states = self._states, self._truth.states(scenario_time_s)
        self._change_s = self._truth.next_change_s(scenario_time_s)
        states = enumerate(zip(before, self._states, strict=True))
        if moved := [place for place, (old, new) in states if old.moved_to_m != new.moved_to_m]:
            self._true = self._truth.problem_at(self._states).links
            self._estimates = self._estimated(self._estimates, moved)

    def _estimated(self, last: Links, places: Sequence[int]) -> Links:
        """A user who stays put keeps its estimate, so that a still network can settle."""
        if (pilots := self._settings.pilots) is None:
            return self._true
        for place in places:
            true = self._true.with_users(np.array([place]))
            matrices = [block.matrices[0] for block in true.blocks.values()]
            guesses = estimated(matrices, pilots, self._settings.pilot_snr_db, self._rng)
            own = Links.of_user(true.antennas, dict(zip(true.blocks, guesses, strict=True)))
            last = last.replacing(np.array([place]), own)
        return last
