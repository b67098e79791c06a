"""Says which peers a node lacks, without crying wolf while a network starts."""

import math
from collections.abc import Callable, Mapping

from protocol.node import Notice
from protocol.peers import MONITOR, Peer
from protocol.transport.call import REFUSALS
from protocol.transport.sockets import SHORTAGE

OTHER_VERSION = "it speaks another protocol version"

_FAULTS = {*REFUSALS, SHORTAGE, OTHER_VERSION}  # which no patience will mend
_REMINDER_S = 30.0
_START_UP_S = 60.0  # for which a peer that has never been there may simply be starting


class WaitingLog:
    def __init__(self, log: Callable[[Notice], None], now_s: float) -> None:
        self._log, self._patient_until_s = log, now_s + _START_UP_S
        self._reported: dict[str, tuple[str, float]] = {}
        self._met: set[str] = set()

    def note(
        self, causes: Mapping[str, str | None], peers: Mapping[str, Peer], now_s: float
    ) -> None:
        """A cause of None means connected."""
        for name, cause in causes.items():
            before, logged_s = self._reported.get(name, ("", -math.inf))
            if cause is None:
                self._met.add(name)
                if self._reported.pop(name, None):
                    self._log(Notice("info", "connected", f"connected to {name}"))
            # The monitor is optional, so its absence is said once.
            elif cause != before or (name != MONITOR and now_s > logged_s + _REMINDER_S):
                self._reported[name] = cause, now_s
                is_early = now_s < self._patient_until_s and name not in self._met
                is_calm = name == MONITOR or (is_early and cause not in _FAULTS)
                place = f" at {peers[name].address}" if name in peers else ""
                text = f"waiting for {name}{place}: {cause}"
                self._log(Notice("info" if is_calm else "warning", "waiting", text))
        self._reported = {name: said for name, said in self._reported.items() if name in causes}
