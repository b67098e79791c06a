"""What every node has in common. A node reads no clock, socket or global random state.

A driver hands it frames and the time, then calls `tick` and carries out the effects.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any, ClassVar, Literal, NamedTuple

from cellbeam.errors import InputError
from cellbeam.scenarios.settings import Settings
from protocol.delivery.link import Link
from protocol.pace import Pace
from protocol.peers import MONITOR, Peer, Role
from protocol.wire import codec
from protocol.wire.errors import PeerError
from protocol.wire.messages import Counters, Frame, Message, Packet, Telemetry, Transmission

COMPLAINT_SPACING_S = 5.0  # between log lines for one reason
_TELEMETRY_SPACING_S = 0.005


class Notice(NamedTuple):
    level: Literal["info", "warning"]
    event: str
    text: str


@dataclass(slots=True)
class Effects:
    packets: list[tuple[str, bytes]] = field(default_factory=list)  # by receiver
    transmission: bytes | None = None  # for every user node in range
    notices: list[Notice] = field(default_factory=list)
    deadline_s: float = math.inf


class Node(ABC):
    role: ClassVar[Role]
    # The message types that a peer in each role may send here.
    accepts: ClassVar[Mapping[Role, tuple[type, ...]]]

    def __init__(self, name: str, settings: Settings, peers: Mapping[str, Peer], seed: int) -> None:
        settings.require_distributed()
        self.name, self.settings, self.peers = name, settings, peers
        self.links: dict[str, Link] = {}
        # No longer trusted. They stay in `peers`, and are then like any peer that has died.
        self.revoked: set[str] = set()
        self.dropped: Counter[str] = Counter()
        self.other_versions: set[str] = set()  # peers whose last frame had another major version
        self.twins: tuple[str, ...] = ()  # known to be running twice; this node may be one
        self._twinned_links: set[str] = set()
        self._expiry_s = -math.inf  # no link can expire sooner
        self.backhaul_messages = self.backhaul_bytes = 0
        self._rng = Random(seed)
        self._effects = Effects()
        self._sent_count = self._received_count = 0
        # A peer sends a frame or two a period. Bursts may take one second's allowance.
        self._max_frames_per_s = max(5 / min(settings.dual_period_s, settings.power_period_s), 5e3)
        self._allowances: dict[str, tuple[float, float]] = {}
        self._complained_s: dict[str, float] = {}
        self._telemetry_pace = Pace(_TELEMETRY_SPACING_S)
        self._monitor_wants_statements = False
        if MONITOR in peers and name != MONITOR:
            self._telemetry_pace.wake()

    def receive(self, data: bytes, now_s: float, proven_sender: str | None = None) -> Frame | None:
        """Take a frame's bytes, and return the frame unless it was dropped.

        `proven_sender` is the name that the transport has authenticated, if it has.
        """
        try:
            if proven_sender:
                self._spend_allowance(proven_sender, now_s)
            frame = codec.decode(data)
            if frame and proven_sender not in (None, frame.sender):
                raise PeerError("impostor", f"it claims to be {frame.sender}")
        except PeerError as error:
            self.drop(error, proven_sender or "an unknown peer", now_s)
            return None
        return frame if frame and self.deliver(frame, now_s) else None

    def deliver(self, frame: Frame, now_s: float) -> bool:
        """`receive`, for a frame that is already decoded."""
        if frame.kind == "sealed":
            return True  # for the driver, which holds the keys
        try:
            peer = None if frame.sender in self.revoked else self.peers.get(frame.sender)
            if peer is None or peer.role not in self.accepts or peer.name == self.name:
                raise PeerError("stranger", "it is not a peer of this node")
            if frame.kind == "packet":
                self._take_packet(peer, frame, now_s)
            elif type(frame) not in self.accepts[peer.role]:
                raise PeerError("wrong_role", f"it may not send a {frame.kind} here")
            elif frame.kind == "transmission":
                self._hear(frame, now_s)
        except PeerError as error:
            self.drop(error, frame.sender, now_s)
            return False
        self._received_count += 1
        self.other_versions.discard(frame.sender)
        return True

    def drop(self, error: PeerError, sender: str, now_s: float) -> None:
        """Count a refusal, and log it at a bounded rate."""
        self.dropped[error.reason] += 1
        if error.reason == "version" and sender in self.peers:
            self.other_versions.add(sender)
        if now_s >= self._complained_s.get(error.reason, -math.inf) + COMPLAINT_SPACING_S:
            self._complained_s[error.reason] = now_s
            total = self.dropped[error.reason]
            self._warn("dropped", f"refused {sender}: {error} ({error.reason}: {total} so far)")

    def connected(self, peer: str) -> None:
        """The transport has a new connection to `peer`, so what was sent before may be lost."""
        if peer in self.links:
            self.links[peer].reconnected()
        if peer == MONITOR:
            self._telemetry_pace.wake()

    def start_scenario(self, origin_s: float) -> None:  # noqa: B027
        """The scenario's events count from this time. Until it is given, they wait."""

    def use_peers(self, peers: Mapping[str, Peer]) -> None:
        """Trust these from now on. What the others have said is dropped."""
        former = {n: p.model_copy(update={"users": ()}) for n, p in self.peers.items()}
        self.peers, self.revoked = former | dict(peers), former.keys() - peers.keys()
        for name in self.revoked & self.links.keys():
            self.links[name].forget()
            self._on_reset(self.links[name])
        self._report_change()

    def take_over(self, earlier: "Node") -> None:  # noqa: B027
        """Goes on from the node that this one replaces in its process, after its files changed."""

    def set_target(self, user: int, sinr_target_db: float) -> None:
        """An operator's order. Raises InputError."""
        raise InputError(f"user {user} is not one of its users")

    def describe(self, now_s: float) -> dict[str, Any]:
        """Its status, for an operator."""
        return {
            "role": self.role,
            "dropped": dict(self.dropped),
            "twins": self.twins,
            "illness": self.illness,
        }

    def say_goodbye(self) -> Sequence[str]:
        """Announces that the node will stop. Returns the peers that should first acknowledge it."""
        return ()

    def tick(self, now_s: float) -> Effects:
        """Do whatever is due. Call it after frames arrive, and at the deadline that it returns."""
        if now_s >= self._expiry_s:
            self._forget_silent_peers(now_s)
        twins_due_s = self._review_twins(now_s) if self._twinned_links else math.inf
        deadline_s = min(self._work(now_s), twins_due_s)
        if self._telemetry_pace.take_turn(now_s) and (telemetry := self._telemetry(now_s)):
            self.link(MONITOR).send_once(telemetry)
            self._telemetry_pace.wake(now_s + self.settings.keepalive_s)
        for link in self.links.values():
            if link.due_s <= now_s:
                self._flush(link, now_s)
            if link.due_s < deadline_s:
                deadline_s = link.due_s
        effects, self._effects = self._effects, Effects()
        effects.deadline_s = min(deadline_s, self._telemetry_pace.due_s)
        return effects

    def link(self, peer: str) -> Link:
        if peer not in self.links:
            self.links[peer] = Link(self.name, peer, self.settings, self._rng)
        return self.links[peer]

    def is_backhaul(self, peer: str) -> bool:
        return self.role == self.peers[peer].role == "bs"

    @property
    def audible(self) -> Sequence[str]:
        """The base stations whose transmissions this node needs."""
        return ()

    @property
    def illness(self) -> str | None:
        """Why it cannot do its job, though it runs."""
        return None

    @abstractmethod
    def _work(self, now_s: float) -> float:
        """Run the threads that are due, and return when the next one is."""

    def _check(self, peer: Peer, messages: Sequence[Message]) -> None:  # noqa: B027
        """Raise PeerError for messages that are well formed, but wrong for this node."""

    def _on_news(self, link: Link, news: Sequence[Message]) -> None:  # noqa: B027
        """These values have changed in the link's inbox."""

    def _on_reset(self, link: Link) -> None:  # noqa: B027
        """The link's inbox was emptied: the peer is new, restarted or forgotten."""

    def _has_said_goodbye(self, link: Link) -> bool:
        return False

    def _hear(self, transmission: Transmission, now_s: float) -> None:  # noqa: B027
        """A transmission came over the air."""

    def _telemetry(self, now_s: float) -> Telemetry | None:
        return None

    def _report_change(self) -> None:
        if MONITOR in self.peers:
            self._telemetry_pace.wake()

    def _counters(self) -> Counters:
        return Counters(
            sent=self._sent_count,
            received=self._received_count,
            backhaul_messages=self.backhaul_messages,
            backhaul_bytes=self.backhaul_bytes,
            dropped=dict(self.dropped),
        )

    def _inform(self, event: str, text: str) -> None:
        self._effects.notices.append(Notice("info", event, text))

    def _warn(self, event: str, text: str) -> None:
        self._effects.notices.append(Notice("warning", event, text))

    def _take_packet(self, peer: Peer, packet: Packet, now_s: float) -> None:
        if packet.to != self.name:
            raise PeerError("stranger", f"its packet is meant for {packet.to}")
        for message in packet.messages:
            if type(message) not in self.accepts[peer.role]:
                raise PeerError("wrong_role", f"it may not send {message.type} here")
        if packet.messages:
            self._check(peer, packet.messages)
        link = self.link(peer.name)
        inbox = link.inbox
        news = link.receive(packet, now_s)
        if max(link.peer_twin_until_s, link.own_twin_until_s) > now_s:
            self._twinned_links.add(peer.name)
        if link.inbox is not inbox:
            self._on_reset(link)
        if news:
            self._on_news(link, news)
        if peer.name == MONITOR:
            if news is not None:
                self._monitor_wants_statements = bool(packet.blind)
            if link.inbox is not inbox or link.due_s <= now_s or packet.asks:
                self._telemetry_pace.wake()  # it believes only telemetry that echoes it

    def _forget_silent_peers(self, now_s: float) -> None:
        for link in self.links.values():
            if link.has_expired(now_s):
                if not self._has_said_goodbye(link):
                    self._warn("forgot", f"forgot {link.peer} after {self.settings.forget_s:g} s")
                link.forget()
                self._on_reset(link)
        heard_s = (link.heard_s for link in self.links.values() if link.inbox.values)
        self._expiry_s = min(heard_s, default=now_s) + self.settings.forget_s

    def _review_twins(self, now_s: float) -> float:
        """Say who has begun or ceased to run twice. Returns when to look again."""
        until_s: dict[str, float] = {}
        for peer in self._twinned_links:
            link = self.links[peer]
            until_s[peer] = link.peer_twin_until_s
            until_s[self.name] = max(until_s.get(self.name, -math.inf), link.own_twin_until_s)
        twins = tuple(sorted(name for name, end_s in until_s.items() if end_s > now_s))
        for name in sorted({*twins} ^ {*self.twins}):
            if name in twins:
                self._warn("twin", f"{name} is running twice; stop one of the two")
            else:
                self._inform("twin", f"{name} is no longer running twice")
            self._report_change()
        self.twins = twins
        if not twins:
            self._twinned_links.clear()
        return min((until_s[name] for name in twins), default=math.inf)

    def _flush(self, link: Link, now_s: float) -> None:
        on_backhaul = self.is_backhaul(link.peer)
        for packet in link.flush(now_s):
            data = codec.encode(packet)
            self._effects.packets.append((link.peer, data))
            self._sent_count += 1
            if on_backhaul:
                self.backhaul_messages += 1
                self.backhaul_bytes += len(data)

    def _spend_allowance(self, sender: str, now_s: float) -> None:
        limit = self._max_frames_per_s
        frames, counted_s = self._allowances.get(sender, (limit, now_s))
        frames = min(frames + (now_s - counted_s) * limit, limit)
        self._allowances[sender] = frames - (frames >= 1), now_s
        if frames < 1:
            raise PeerError("too_fast", f"it sends over {limit:g} frames a second")
