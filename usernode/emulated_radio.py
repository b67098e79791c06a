"""A radio that holds its users' true channels, and works out what the air brings them."""

import math
from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Complexes
from cellbeam.maths.links import Links
from cellbeam.scenarios.antenna_errors import with_antenna_errors
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from protocol.wire.errors import PeerError
from protocol.wire.messages import Transmission
from usernode.air import Air
from usernode.estimation import estimated
from usernode.radio import Measurement
from usernode.steady_estimates import SteadyEstimate


class EmulatedRadio:
    def __init__(
        self, users: Sequence[int], truth: Timeline, settings: Settings, seed: int
    ) -> None:
        self._users, self._truth, self._settings = users, truth, settings
        self._states = truth.states(0.0)
        self._take_channels()
        self._rng = np.random.default_rng(seed)
        self._steady = [SteadyEstimate() for _ in users] if settings.estimate_period_s else None
        self._estimate_s: float | None = None  # when fresh estimates are due
        self._estimates = self._estimated(self._calibrated, range(len(users)))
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
        true, estimates = self._true, self._estimates
        if scenario_time_s >= self._change_s:
            self._move(scenario_time_s)
        due_s = self._refresh(now_s)
        changed |= self._true is not true or self._estimates is not estimates
        return changed, min(silent_s, due_s)

    def links(self) -> Links:
        return self._estimates

    def correlations(self) -> Complexes:
        return self._estimates.dense()

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        return self.air.measure(self._true, self._truth.problem.noise_w, serving_bs)

    def _take_channels(self) -> None:
        problem = self._truth.problem_at(self._states)
        self._calibrated = problem.links  # what estimates are of
        self._true = with_antenna_errors(problem, self._settings).links

    def _refresh(self, now_s: float) -> float:
        """Estimates every user afresh if that is due. Returns when it next is."""
        if (period_s := self._settings.estimate_period_s) is None:
            return math.inf
        if self._estimate_s is None:
            self._estimate_s = now_s + period_s
        elif now_s >= self._estimate_s:
            self._estimate_s = now_s + period_s
            self._estimates = self._estimated(self._estimates, range(len(self._users)))
        return self._estimate_s

    def _move(self, scenario_time_s: float) -> None:
        before, self._states = self._states, self._truth.states(scenario_time_s)
        self._change_s = self._truth.next_change_s(scenario_time_s)
        states = enumerate(zip(before, self._states, strict=True))
        if moved := [place for place, (old, new) in states if old.moved_to_m != new.moved_to_m]:
            self._take_channels()
            self._estimates = self._estimated(self._estimates, moved)

    def _estimated(self, last: Links, places: Sequence[int]) -> Links:
        """A user who stays put keeps its estimate, so that a still network can settle."""
        if (pilots := self._settings.pilots) is None:
            return self._calibrated
        for place in places:
            true = self._calibrated.with_users(np.array([place]))
            matrices = [block.matrices[0] for block in true.blocks.values()]
            guesses = estimated(matrices, pilots, self._settings.pilot_snr_db, self._rng)
            own = dict(zip(true.blocks, guesses, strict=True))
            if self._steady is None or self._steady[place].offer(own):
                last = last.replacing(np.array([place]), Links.of_user(true.antennas, own))
        return last
