"""Keeps the restart of one BS from setting the whole network moving.

Its neighbours go on with its last duals, and it computes and transmits nothing until it has theirs.
If nothing else has changed, its first duals and beams are then the old ones.
"""

import math
from collections.abc import Iterable, Mapping

from protocol.delivery.link import Link
from protocol.peers import MONITOR

WAIT_S = 0.5  # for peers that do not answer
KEEP_S = 1.0  # for a BS that comes back with no users, and so sends no duals


class RestartWait:
    """The restarted BS's half. Any peer's packet shows whether there was an earlier life."""

    def __init__(self) -> None:
        self.has_caught_up = False  # with all its neighbours, after a restart
        self._neighbours: set[str] | None = None
        self._until_s = math.inf

    def expect(self, neighbours: Iterable[str]) -> None:
        """Users who hear these BSs have attached."""
        self._neighbours = {*(self._neighbours or ()), *neighbours}

    def wait_until_s(self, links: Mapping[str, Link], now_s: float) -> float:
        """A time not after `now_s` ends the wait for good."""
        self._until_s = min(self._until_s, now_s + WAIT_S)
        if now_s >= self._until_s:
            return self._until_s
        if heard := [link for link in links.values() if link.heard_s > -math.inf]:
            is_restart = any(link.knew_earlier_life for link in heard)
            if not is_restart or self._has_all_values(heard):
                self.has_caught_up, self._until_s = is_restart, now_s
        return self._until_s

    def _has_all_values(self, heard: list[Link]) -> bool:
        """A peer sends all its values as soon as it follows our new session."""
        if self._neighbours is None:
            return False
        needed = self._neighbours | {link.peer for link in heard if link.peer != MONITOR}
        return needed <= {link.peer for link in heard if link.is_followed}


class KeptDuals:
    """The neighbours' half: whose duals are from an earlier life, and until when they serve."""

    def __init__(self, forget_s: float) -> None:
        self._keep_s = min(KEEP_S, forget_s)
        self._until_s: dict[str, float] = {}

    @property
    def due_s(self) -> float:
        return min(self._until_s.values(), default=math.inf)

    def keep(self, link: Link) -> None:
        """Keeps a restarted peer's duals for a while, unless it had been forgotten already."""
        self._until_s.setdefault(link.peer, link.heard_s + self._keep_s)

    def release(self, peer: str) -> bool:
        """Returns whether that peer's duals were being kept."""
        return self._until_s.pop(peer, None) is not None

    def take_expired(self, now_s: float) -> list[str]:
        return [
            peer
            for peer, until_s in list(self._until_s.items())
            if now_s >= until_s and self.release(peer)
        ]
