"""Measurements of beams that the user node has not heard of: a radio may get them first."""

import logging
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from cellbeam.errors import InputError
from usernode.fed_radio import FedRadio

REVISION_LIMIT = 2**53
_NEAR = 4096  # revisions, which is seconds of a BS at its busiest
_MOST_KEPT = 1024

_log = logging.getLogger("cellbeam")


class Reading(NamedTuple):
    place: int
    gain: float
    interference_w: float
    revision: int


class EarlyMeasurements:
    def __init__(self, radio: FedRadio, users: Sequence[int], patience_s: float) -> None:
        self._radio, self._users, self._patience_s = radio, users, patience_s
        self._kept: deque[tuple[Reading, float]] = deque(maxlen=_MOST_KEPT)
        self._has_warned = False  # since one was last used

    def keep(self, reading: Reading, serving_bs: int, now_s: float) -> str | None:
        """Returns the reason if it lost a race. Raises InputError if no race explains it."""
        on_air, revision = self._radio.air.on_air, reading.revision
        if serving_bs in on_air:
            present = on_air[serving_bs].revision
            where = f"bs{serving_bs}, which serves it, is at revision {present}"
            # Just after a handover, it may be of the BS before.
            if all(abs(revision - heard.revision) > _NEAR for heard in on_air.values()):
                user = self._users[reading.place]
                raise InputError(
                    f"user {user}: revision {revision} is unknown or long past; {where}"
                )
            if not 0 <= revision - present <= _NEAR:
                return f"revision {revision} has passed; {where}"
        self._kept.append((reading, now_s + self._patience_s))
        return None

    def retry(self, now_s: float) -> bool:
        """Returns whether the radio has taken any."""
        has_fed = False
        for _ in range(len(self._kept)):
            reading, until_s = self._kept.popleft()
            if now_s > until_s:
                self._warn(reading)
            elif self._radio.feed_measurement(*reading, now_s):
                has_fed, self._has_warned = True, False
            else:
                self._kept.append((reading, until_s))
        return has_fed

    def _warn(self, reading: Reading) -> None:
        if not self._has_warned:
            self._has_warned = True
            _log.warning(
                "user %d: a measurement is dropped, since no beam of revision %d came in %g s",
                self._users[reading.place],
                reading.revision,
                self._patience_s,
            )
