"""A BS's dealings with its neighbours: what it last told them, and what they last said."""

import math
from collections.abc import Callable

import numpy as np

from bsnode.admission import Rival
from bsnode.csi import OwnUsers
from bsnode.duals import DualThread
from cellbeam.arrays import Floats
from cellbeam.scenarios.settings import Settings
from protocol.delivery.link import Link
from protocol.peers import bs_index
from protocol.wire.messages import DualUpdate, Rows


class Backhaul:
    def __init__(self, settings: Settings, link: Callable[[str], Link]) -> None:
        self._settings, self._link = settings, link
        self.heard: dict[str, DualUpdate] = {}
        self.sent_duals: Floats = np.empty(0)
        self.sent_strain: float | None = None
        self.sent_trying = self.sent_rows = False
        self._told: dict[str, Link] = {}  # every BS that has been sent duals
        self._disturbers: list[Link] = []  # those that disturb a present user

    def forward_matrices(self, own: OwnUsers) -> None:
        """Call it after `send_duals`, whose lists say which matrices belong."""
        for name, forwards in own.forwards.items():
            for forward in forwards.values():
                self._told[name].put(forward)

    def send_duals(
        self, own: OwnUsers, dual: DualThread, with_rows: bool, strain: float | None, trying: bool
    ) -> None:
        self.sent_duals, self.sent_rows = dual.duals, with_rows
        self.sent_strain, self.sent_trying = strain, trying
        self._told |= {name: self._link(name) for name in own.forwards}
        self._disturbers = [self._told[name] for name in own.forwards]
        duals, table = dual.duals.tolist(), _rows_to_send(dual) if with_rows else None
        updates: dict[tuple[int, ...], DualUpdate] = {}
        for name, link in self._told.items():
            if (places := tuple(own.forwards.get(name, ()))) not in updates:
                rows = None
                if table is not None and places:
                    rows = Rows(columns=dual.known_users, values=table[list(places)].tobytes())
                updates[places] = DualUpdate(
                    users=tuple(own.ids[place] for place in places),
                    duals=tuple(duals[place] for place in places),
                    rows=rows,
                    strain=strain,
                    trying=trying or None,
                )
            link.put(updates[places])

    def round_s(self) -> float | None:
        """The time for news to reach the slowest neighbour and be used. None until all answer."""
        slowest_s = 0.0
        for link in self._disturbers:
            if (round_trip_s := link.round_trip_s) is None:
                return None
            slowest_s = max(slowest_s, round_trip_s)
        return slowest_s / 2 + self._settings.dual_period_s

    def known_round_s(self, now_s: float) -> float:
        """As `round_s`, over the neighbours who answer."""
        links = self._alive([*self._disturbers, *map(self._link, self.heard)], now_s)
        slowest_s = max((link.round_trip_s or 0.0 for link in links), default=0.0)
        return slowest_s / 2 + self._settings.dual_period_s

    def is_delivered(self) -> bool:
        return not any(link.outbox.unacked for link in self._disturbers)

    def is_sending_matrices(self, now_s: float) -> bool:
        return any(
            link.outbox.has_unacked_matrices for link in self._alive(self._disturbers, now_s)
        )

    def rivals(self, now_s: float) -> list[Rival]:
        return [
            Rival(bs_index(link.peer), update.strain or 0.0, bool(update.trying))
            for link in self._alive([self._link(name) for name in self.heard], now_s)
            if (update := self.heard[link.peer])
        ]

    def load(self) -> float:
        heard = (dual for update in self.heard.values() for dual in update.duals)
        return math.fsum([*self.sent_duals.tolist(), *heard])

    def _alive(self, links: list[Link], now_s: float) -> list[Link]:
        return [link for link in links if now_s < link.heard_s + self._settings.silence_s]


def _rows_to_send(dual: DualThread) -> Floats:
    # Neighbours do not know the ceiling, so a pinned dual goes out as a constant.
    rows, pinned = dual.rows(), dual.pinned
    rows[pinned] = 0.0
    rows[pinned, -1] = dual.duals[pinned]
    return rows.astype("<f8")
