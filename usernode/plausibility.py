"""What the values of a radio's readings say of the radio: its step, and whether it is broken."""

import math

from usernode.radio import Measurement

_STEPS_DB = (3.0, 2.0, 1.0, 0.5, 0.25, 0.2, 0.125, 0.1)
_ON_STEP = 1e-4  # dB, which allows for readings in single precision
_ABSURD = 100.0
_JITTERS = 32  # in a row, after which a reading should never repeat
# A reading is stuck if it repeats so often and so long, after it should have moved by so much.
_STUCK_READINGS, _STUCK_S, _STUCK_DB, _STUCK_STEPS = 8, 0.25, 0.5, 6


def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-300))


class Resolution:
    """The step in which one user's readings come, if they come in steps."""

    def __init__(self, given_db: float | None) -> None:
        self.step_db, self._is_given = given_db or 0.0, given_db is not None
        self._first_db: tuple[float, float] | None = None
        self._steps_db: tuple[float, ...] = _STEPS_DB
        self._has_moved = False

    def add(self, gain: float, interference_w: float, expected: Measurement) -> None:
        if self._is_given or not self._steps_db:
            return
        levels_db = _db(gain), _db(interference_w)
        self._first_db = first_db = self._first_db or levels_db
        moves_db = [now - first for now, first in zip(levels_db, first_db, strict=True)]
        self._steps_db = _dividing(self._steps_db, moves_db)
        self._has_moved |= any(abs(move) > _ON_STEP for move in moves_db)
        # Until they move, only round figures that differ from the expected ones give it away.
        is_rounded = abs(_db(gain / max(expected.gain, 1e-100))) > _ON_STEP
        is_rounded |= abs(_db(interference_w / expected.interference_w)) > _ON_STEP
        steps_db = self._steps_db if self._has_moved else _dividing(_STEPS_DB, [*first_db])
        # Few readings fit a coarse step by chance, and 1 dB is the commonest.
        self.step_db = min(max(steps_db, default=0.0), 1.0) * is_rounded


def _dividing(steps_db: tuple[float, ...], levels_db: list[float]) -> tuple[float, ...]:
    return tuple(
        step for step in steps_db if all(abs(math.remainder(x, step)) < _ON_STEP for x in levels_db)
    )


class _Repeats:
    """Follows one quantity for as long as its reading stays the same."""

    def __init__(self) -> None:
        self._value = self._expected = self._since_s = math.nan
        self._count = self._jitters = 0  # the last: readings in a row that differed for no reason
        self.is_jittering = False

    def is_stuck(
        self, value: float, expected: float, now_s: float, least_db: float, is_noisy: bool
    ) -> bool:
        """`is_noisy` says that the radio's other readings still vary."""
        if abs(value - self._value) <= 1e-12 * value:
            # Against the larger, since a strong outsider may hide a change in the rest.
            move = abs(expected - self._expected) / max(value, min(expected, self._expected))
            has_frozen = is_noisy and self._jitters >= _JITTERS
            self.is_jittering, self._jitters = False, self._jitters * has_frozen
            if not self._count and (has_frozen or _db(1 + move) > least_db):
                self._count, self._since_s = 1, now_s
            self._count += bool(self._count)
            return self._count > _STUCK_READINGS and now_s >= self._since_s + _STUCK_S
        self.is_jittering = expected == self._expected
        self._jitters = (self._jitters + self.is_jittering) * (not self._count)
        self._value, self._expected, self._count = value, expected, 0
        return False


class Plausibility:
    """Of one user's readings."""

    def __init__(self, noise_w: float) -> None:
        self._noise_w = noise_w
        self._gain, self._signal, self._heard = _Repeats(), _Repeats(), _Repeats()

    def fault(
        self, gain: float, heard_w: float, expected: Measurement, step_db: float, now_s: float
    ) -> str | None:
        """What is wrong with this reading, in words, if it is not to be believed."""
        _, power_w, own_gain, own_heard_w = expected
        is_noisy = not step_db and (self._gain.is_jittering or self._heard.is_jittering)
        given = now_s, max(_STUCK_DB, _STUCK_STEPS * step_db), is_noisy
        is_stuck = self._gain.is_stuck(gain, own_gain, *given)
        is_stuck |= power_w > 0 and self._signal.is_stuck(
            power_w * gain, power_w * own_gain, *given
        )
        is_heard_stuck = self._heard.is_stuck(heard_w, own_heard_w, *given)
        if not own_gain / _ABSURD <= gain <= own_gain * _ABSURD:
            return "a gain that is over 20 dB from what its matrices give"
        # Estimates can promise nulls of any depth, so the signal counts too.
        if heard_w > _ABSURD * (own_heard_w + power_w * own_gain):
            return "interference that is over 20 dB above all that its matrices give"
        if heard_w < self._noise_w / _ABSURD:
            return "interference that is over 20 dB below its noise"
        if is_stuck or is_heard_stuck:
            return f"a reading of its {'signal' if is_stuck else 'interference'} that is stuck"
        return None
