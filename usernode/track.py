"""One user's readings, as corrections to what its matrices and the announced beams give."""

import math
from collections import OrderedDict

from cellbeam.scenarios.settings import Settings
from protocol.wire.fields import MAX_VALUE
from usernode.averaging import Averager
from usernode.plausibility import Plausibility, Resolution
from usernode.radio import Measurement

_REMEMBERED_REVISIONS = 256
_STILL = 0.01  # a relative change of the air that hardly moves an error
_DB = 10 / math.log(10)


class Track:
    def __init__(self, noise_w: float, settings: Settings) -> None:
        self.fed_s = -math.inf
        self.fault: str | None = None  # of the last reading, which was then not used
        self._settings = settings
        self._resolution = Resolution(settings.resolution_db)
        self._plausibility = Plausibility(noise_w)
        self._gain, self._interference = self._averager(), self._averager()
        self._gain_factor, self._interference_factor, self._extra_w = 1.0, 1.0, 0.0
        self._expected: OrderedDict[int, Measurement] = OrderedDict()  # by revision
        self._last: Measurement | None = None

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

    def knows(self, revision: int) -> bool:
        return revision in self._expected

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

    def add(self, revision: int, gain: float, heard_w: float, now_s: float) -> bool:
        """Returns whether the corrections, or the standing to state them, have changed."""
        expected, standing = self._expected[revision], (self.has_enough, self.fault)
        self._resolution.add(gain, heard_w, expected)
        step_db, self.fed_s = self._resolution.step_db, now_s
        self.fault = self._plausibility.fault(gain, heard_w, expected, step_db, now_s)
        if self.fault:
            if not standing[1]:  # it may have been wrong for some time
                self._gain, self._interference = self._averager(), self._averager()
                self._gain_factor, self._interference_factor, self._extra_w = 1.0, 1.0, 0.0
            return standing != (False, self.fault)
        steady, step, is_repeat = self.corrected(expected), step_db / _DB, self._repeats(expected)
        errors = math.log(gain / steady.gain), math.log(heard_w / steady.interference_w)
        own, other = self._gain, self._interference
        # What weakens the signal often weakens the interference too. To correct one alone could
        # make the targets look out of reach, and drive the powers up until the other followed.
        waits = not (own.is_known and other.is_known)
        gain_step, heard_step = (
            averager.add(error, now_s, is_repeat=is_repeat, step=step, waits=waits)
            for averager, error in zip((own, other), errors, strict=True)
        )
        gain_step += own.restart(other.alarm_size)
        heard_step += other.restart(own.alarm_size)
        self._gain_factor *= math.exp(gain_step)
        if heard_step:
            # A factor above 1 would grow with the powers, and could drive them up for ever.
            heard_w = steady.interference_w * math.exp(heard_step)
            self._interference_factor = min(heard_w / expected.interference_w, 1.0)
            self._extra_w = max(heard_w - expected.interference_w, 0.0)
        return bool(gain_step or heard_step) or standing != (self.has_enough, None)

    def _repeats(self, expected: Measurement) -> bool:
        """Whether this reading is of the same air as the last."""
        last, self._last = self._last, expected
        if last is None or last is expected:
            return last is expected
        least, pairs = _STILL * bool(self.error), zip(last[1:], expected[1:], strict=True)
        return all(math.isclose(one, other, rel_tol=least) for one, other in pairs)

    def _averager(self) -> Averager:
        settings = self._settings
        is_doubtful = settings.pilots is not None
        return Averager(settings.tol / 100, settings.coherence_s, is_doubtful=is_doubtful)
