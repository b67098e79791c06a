"""A BS's dealings with its neighbours: what it tells them, what they last said, and when."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from bsnode.duals import DualThread
from cellbeam.scenarios.settings import Settings
from protocol.delivery.link import Link
from protocol.peers import bs_index
from protocol.wire.gain_report import GainReport
from protocol.wire.messages import DualUpdate

ANSWER_S = 1.0  # then a neighbour is left out, so that a dead one holds nobody up
_GUESSED_ROUND_S = 0.1  # until a round trip has been measured


@dataclass(frozen=True)
class Neighbourhood:
    """What a BS has from its neighbours at one moment."""

    heard: Mapping[str, DualUpdate] = field(default_factory=dict)  # each one's latest
    live: Mapping[int, DualUpdate] = field(default_factory=dict)  # of those that are not silent
    is_awaited: bool = False  # someone has not yet had time to answer
    has_outsider: bool = False  # someone takes part, but shares no report or has fallen silent
    round_s: float = 0.0  # for news to reach the slowest of them and be used

    def without_reports(self) -> "Neighbourhood":
        live = {bs: u.model_copy(update={"sheet": None}) for bs, u in self.live.items()}
        return replace(self, live=live, has_outsider=True)


@dataclass(frozen=True)
class Statement:
    """What goes to the neighbours along with the duals."""

    report: GainReport | None = None
    known: tuple[GainReport, ...] = ()  # to relay from
    wanted: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    relative_load: float | None = None
    trying: bool = False


class Backhaul:
    def __init__(self, settings: Settings, link: Callable[[str], Link]) -> None:
        self._settings, self._link = settings, link
        self.heard: dict[str, DualUpdate] = {}
        self.watch_s = math.inf  # when a neighbour's standing may change with no news
        self._told: dict[str, Link] = {}  # every BS that has been sent duals
        self._answer_by_s: dict[str, float] = {}  # for those that disturb a present user
        self._standing: object = None
        self._listeners: set[str] = set()
        self._behind: set[str] = set()  # those with no news since the last survey
        self.next_round_s = self._guessed_s = -math.inf
        self._duals: list[float] = []

    def take(self, peer: str, update: DualUpdate, now_s: float) -> None:
        self.heard[peer] = update
        self._behind.discard(peer)
        # The first answer shows roughly what a round takes, long before a round trip does.
        self.next_round_s = min(self.next_round_s, now_s + (now_s - self._guessed_s) / 4)

    @property
    def round_ends_s(self) -> float:
        """A step on the shared model is worth taking once all have answered, or had time to."""
        return self.next_round_s if self._behind else -math.inf

    def survey(self, dual: DualThread, now_s: float) -> Neighbourhood:
        """Begins a round."""
        self._answer_by_s = {
            name: self._answer_by_s.get(name, now_s + ANSWER_S) for name in dual.own.forwards
        }
        self._standing = live, awaited, mute = self._sorted(now_s)
        self._listeners = {*live, *awaited, *mute} & self._answer_by_s.keys()
        links = [self._link(name) for name in (*live, *awaited, *mute)]
        trips_s = [link.round_trip_s for link in links if link.round_trip_s is not None]
        slowest_s = max(trips_s) / 2 if trips_s else _GUESSED_ROUND_S * bool(links)
        round_s = slowest_s + self._settings.dual_period_s
        self._behind, self.next_round_s = {*live, *awaited}, now_s + round_s
        if self._settings.objective == "max-min":  # it has no other form, so a last report serves
            live, mute = list(self.heard), []
        self._guessed_s = -math.inf if trips_s else now_s
        sharing = [name for name in live if self.heard[name].sheet is not None]
        return Neighbourhood(
            heard=self.heard,
            live={bs_index(name): self.heard[name] for name in live},
            is_awaited=bool(awaited),
            has_outsider=bool(mute) or len(sharing) < len(self.heard),
            round_s=round_s,
        )

    def has_changed(self, now_s: float) -> bool:
        """Whether a neighbour has fallen silent, come back, or run out of time to answer."""
        return now_s >= self.watch_s and self._sorted(now_s) != self._standing

    def send(self, dual: DualThread, statement: Statement, *, new_duals: bool) -> None:
        """A link sends only what differs from what it last sent."""
        own = dual.own
        self._duals = duals = dual.duals.tolist() if new_duals else self._duals
        # Those whose users it disturbs need its report, though none of its duals.
        names = (*own.forwards, *self.heard) if statement.report else own.forwards
        self._told |= {name: self._link(name) for name in names}
        known, updates = {report.bs: report for report in statement.known}, {}
        for name, link in self._told.items():
            places, wanted = tuple(own.forwards.get(name, ())), statement.wanted.get(bs_index(name))
            asked = self.heard[name].wanted if name in self.heard else None
            if (key := (places, wanted, asked)) not in updates:
                updates[key] = DualUpdate(
                    users=tuple(own.ids[place] for place in places),
                    duals=tuple(duals[place] for place in places),
                    sheet=statement.report,
                    wanted=wanted,
                    relayed=tuple(known[bs] for bs in known.keys() & (asked or ())) or None,
                    strain=statement.relative_load,
                    trying=statement.trying or None,
                )
            link.put(updates[key])

    def forward_matrices(self, dual: DualThread) -> None:
        """Call it after `send`, whose lists say which matrices belong."""
        for name, forwards in dual.own.forwards.items():
            for forward in forwards.values():
                self._told[name].put(forward)

    def is_delivered(self) -> bool:
        """Whether its duals have reached every neighbour that needs them and is not silent."""
        return not any(self._link(name).outbox.unacked for name in self._listeners)

    def _sorted(self, now_s: float) -> tuple[list[str], list[str], list[str]]:
        """Who has spoken and lives, who may still answer, and who lives but has not."""
        live: list[str] = []
        awaited: list[str] = []
        mute: list[str] = []
        times_s = []
        for name in {**self.heard, **self._answer_by_s}:
            silent_s = self._link(name).heard_s + self._settings.silence_s
            if name not in self.heard and now_s < self._answer_by_s[name]:
                awaited.append(name)
                times_s.append(self._answer_by_s[name])
            elif now_s < silent_s:
                (live if name in self.heard else mute).append(name)
                times_s.append(silent_s)
            else:  # a keep-alive is no news, so look again for one
                times_s.append(now_s + self._settings.keepalive_s)
        self.watch_s = min(times_s, default=math.inf)
        return live, awaited, mute
