"""A radio that is fed estimates and noisy measurements, and gives the node steady ones.

Averaging the measurements themselves would lag behind every change of power. So it works out what
the estimates and the announced transmissions should give, and averages only how far off that is.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.maths.links import Links
from cellbeam.scenarios.settings import Settings
from protocol.wire.fields import MAX_VALUE
from protocol.wire.messages import Transmission
from usernode.air import Air
from usernode.averaging import Averager
from usernode.radio import Measurement

_REMEMBERED_REVISIONS = 256
_RESTLESS = 16
_DB = 10 / math.log(10)


class Track:
    """One user's measurements, as corrections to what is expected."""

    def __init__(self, resolution: float, *, is_doubtful: bool) -> None:
        self.fed_s = -math.inf
        self._gain, self._interference = (
            Averager(resolution, is_doubtful=is_doubtful) for _ in range(2)
        )
        self._gain_factor, self._interference_factor, self._extra_w = 1.0, 1.0, 0.0
        self._expected: OrderedDict[int, Measurement] = OrderedDict()  # by revision
        self._last: Measurement | None = None
        self._changes = 0  # measurements in a row, each of another air than the last

    @property
    def error(self) -> float:
        """The standard error of the SINR, relative."""
        return math.sqrt(self._gain.variance + self._interference.variance)

    @property
    def error_at_verdict(self) -> float:
        """The same, once it has averaged enough."""
        return math.sqrt(self._gain.variance_at_verdict + self._interference.variance_at_verdict)

    @property
    def error_db(self) -> float:
        return _DB * self.error

    @property
    def has_enough(self) -> bool:
        return self._gain.has_enough and self._interference.has_enough

    def expect(self, expected: Measurement) -> None:
        self._expected[expected.revision] = expected
        self._expected.move_to_end(expected.revision)
        if len(self._expected) > _REMEMBERED_REVISIONS:
            self._expected.popitem(last=False)

    def corrected(self, expected: Measurement) -> Measurement:
        heard_w = self._interference_factor * expected.interference_w + self._extra_w
        gain = max(expected.gain, 1e-100) * self._gain_factor
        return expected._replace(gain=min(gain, MAX_VALUE), interference_w=min(heard_w, MAX_VALUE))

    def best(self, steady: Measurement) -> Measurement:
        """The best estimate, including corrections that are too small to be worth acting on."""
        return steady._replace(
            gain=min(steady.gain * math.exp(self._gain.error), MAX_VALUE),
            interference_w=min(
                steady.interference_w * math.exp(self._interference.error), MAX_VALUE
            ),
        )

    def add(self, revision: int, gain: float, interference_w: float, now_s: float) -> bool:
        """Returns whether the corrections, or the standing to state them, have changed."""
        if (expected := self._expected.get(revision)) is None:
            return False
        steady, had_enough = self.corrected(expected), self.has_enough
        self._changes = 0 if expected == self._last else self._changes + 1
        # A change of the air would pass for noise, but an air that never rests leaves no choice.
        is_repeat, self._last, self.fed_s = not 0 < self._changes < _RESTLESS, expected, now_s
        gain_step = self._gain.add(math.log(gain / steady.gain), is_repeat=is_repeat)
        error = math.log(interference_w / steady.interference_w)
        self._gain_factor *= math.exp(gain_step)
        if step := self._interference.add(error, is_repeat=is_repeat):
            # A factor above 1 would grow with the powers, and could drive them up for ever.
            heard_w = steady.interference_w * math.exp(step)
            self._interference_factor = min(heard_w / expected.interference_w, 1.0)
            self._extra_w = max(heard_w - expected.interference_w, 0.0)
        return bool(gain_step or step) or had_enough != self.has_enough


class FedRadio:
    def __init__(
        self, users: Sequence[int], noise_w: Floats, audible: Sequence[int], settings: Settings
    ) -> None:
        self._users, self._noise_w, self._silence_s = users, noise_w, settings.silence_s
        self.audible, self.bs_count = audible, max(audible) + 1
        self.announced: dict[int, int] = {}  # the antennas of each BS that has been heard
        self.tracks = [
            Track(settings.tol / 100, is_doubtful=settings.pilots is not None) for _ in users
        ]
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
    ) -> None:
        """Takes one raw measurement. With no revision, it is of the beams now on air."""
        if revision is None and (expected := self.expected[place]) is not None:
            revision = expected.revision
        if revision is not None:
            self._changed |= self.tracks[place].add(revision, gain, interference_w, now_s)

    @property
    def resolution(self) -> float:
        """A relative change of demand that is lost in the noise."""
        return min(track.error for track in self.tracks) / 10

    def lacking(self, places: Sequence[int]) -> str | None:
        """What these users need, and have not been fed lately."""
        for place in places:
            if place not in self._estimates.table.user:
                return f"no channels for user {self._users[place]}"
            if self.expected[place] is not None and not self._fresh[place]:
                return f"no measurement for user {self._users[place]} in {self._silence_s:g} s"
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
