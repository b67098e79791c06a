"""A radio that is fed estimates and noisy measurements, and gives the node steady ones.

Averaging the measurements themselves would lag behind every change of power. So it works out what
the estimates and the announced transmissions should give, and averages only how far off that is.
"""

from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.maths.links import Links
from cellbeam.scenarios.settings import Settings
from protocol.wire.messages import Transmission
from usernode.air import Air
from usernode.radio import Measurement
from usernode.track import Track


class FedRadio:
    def __init__(
        self, users: Sequence[int], noise_w: Floats, audible: Sequence[int], settings: Settings
    ) -> None:
        self._users, self._noise_w, self._silence_s = users, noise_w, settings.silence_s
        self.audible, self.bs_count = audible, max(audible) + 1
        self.announced: dict[int, int] = {}  # the antennas of each BS that has been heard
        self.tracks = [Track(own_w, settings) for own_w in noise_w.tolist()]
        self.moved: set[int] = set()  # the places of those whose estimates have changed
        self._estimates = Links(np.ones(self.bs_count, dtype=np.intp), len(users), {})
        self.air = Air(users, self._estimates.antennas, self._silence_s)
        self._early: dict[int, tuple[Transmission, float]] = {}  # heard before any estimate came
        self.expected: list[Measurement | None] = [None] * len(users)
        self._fresh = [False] * len(users)
        self._changed = False

    def feed_estimates(self, estimates: Links) -> None:
        before, self._estimates, self._changed = self._estimates, estimates, True
        if np.array_equal(estimates.antennas, before.antennas):
            places = np.unique(before.table.user)
            for bs in {*before.blocks, *estimates.blocks}:
                differ = before.at(bs, places) != estimates.at(bs, places)
                self.moved.update(places[differ.any(axis=(1, 2))].tolist())
            return
        self.air = Air(self._users, estimates.antennas, self._silence_s)
        early, self._early = self._early, {}
        for bs, (transmission, heard_s) in sorted(early.items(), key=lambda item: item[1][1]):
            self.hear(bs, transmission, heard_s)

    def feed_measurement(
        self, place: int, gain: float, interference_w: float, revision: int | None, now_s: float
    ) -> bool:
        """Takes one raw measurement. With no revision, it is of the beams now on air.

        Returns False if no such beams are known.
        """
        if revision is None and (expected := self.expected[place]) is not None:
            revision = expected.revision
        if revision is None or not self.tracks[place].knows(revision):
            return False
        self._changed |= self.tracks[place].add(revision, gain, interference_w, now_s)
        return True

    @property
    def resolution(self) -> float:
        """A relative change of demand that is lost in the noise."""
        return min(track.error for track in self.tracks) / 10

    def lacking(self, places: Sequence[int]) -> str | None:
        """What these users need and have not been fed lately, or were fed and cannot believe."""
        for place in places:
            if place not in self._estimates.table.user:
                return f"no channels for user {self._users[place]}"
            if self.expected[place] is not None and not self._fresh[place]:
                return f"no measurement for user {self._users[place]} in {self._silence_s:g} s"
            if fault := self.tracks[place].fault:
                return f"user {self._users[place]} {fault}"
        return None

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        self.announced[bs] = transmission.antennas
        if self.air.fits(bs, transmission):
            self.air.hear(bs, transmission, now_s)
        else:
            self._early[bs] = transmission, now_s

    def hears(self, bs: int) -> bool:
        return bs in self.air.on_air

    def poll(self, now_s: float, scenario_time_s: float) -> tuple[bool, float]:
        changed, due_s = self.air.poll(now_s)
        stale_s = [track.fed_s + self._silence_s for track in self.tracks]
        fresh = [now_s < at_s for at_s in stale_s]
        changed |= self._changed or fresh != self._fresh
        self._changed, self._fresh = False, fresh
        return changed, min([due_s, *(at_s for at_s in stale_s if now_s < at_s)])

    def links(self) -> Links:
        return self._estimates

    def correlations(self) -> Complexes:
        return self._estimates.dense()

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        self.expected = self.air.measure(self._estimates, self._noise_w, serving_bs)
        steady: list[Measurement | None] = []
        for track, expected, is_fresh in zip(self.tracks, self.expected, self._fresh, strict=True):
            if expected is not None:
                track.expect(expected)
            steady.append(track.corrected(expected) if expected and is_fresh else None)
        return steady
