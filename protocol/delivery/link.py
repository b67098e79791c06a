"""The delivery rules between two nodes, over a path that loses, delays, repeats and reorders.

Each end keeps a copy of the other's newest values. A random session number stands for one life
of one end, so that a restart is noticed with no help from wall clocks. So is a twin: a second life
that runs beside the first.
"""

import math
from collections import deque
from random import Random

from cellbeam.scenarios.settings import Settings
from protocol.delivery.inbox import Inbox
from protocol.delivery.outbox import Outbox, Unacked, size_bytes
from protocol.wire.messages import FACTORS_VERSION, Echo, Message, Packet, Telemetry

ACK_DELAY_S = 0.01  # long enough for most acknowledgements to ride on news
PACKET_BYTES = 256 * 1024
_FIRST_RESEND_S = 0.2
_PATIENT_TRIES = 4  # resends into silence before backing off
_REMEMBERED_SESSIONS = 64


class Link:
    def __init__(self, name: str, peer: str, settings: Settings, rng: Random) -> None:
        self.name, self.peer = name, peer
        self.outbox, self.inbox = Outbox(), Inbox()
        self.due_s = math.inf  # when `flush` next has work
        self.heard_s = -math.inf
        self.known_alive_s = -math.inf  # the peer's last packet was sent at this time or later
        self.is_followed = False  # the peer has taken up our present session
        self.knew_earlier_life = False  # the peer has named a session that is not ours
        self.least_round_trip_s = math.inf  # since the last new connection or session
        self.peer_twin_until_s = -math.inf  # until then, the peer counts as running twice
        self.own_twin_until_s = -math.inf  # and by the peer's word, this node does
        self._settings, self._rng = settings, rng
        self._earlier_sessions: deque[int] = deque(maxlen=_REMEMBERED_SESSIONS)  # of the peer
        self._session, self._peer_session = self._new_session(), 0
        self._seq = self._seq_at_adoption = 0
        self._least_peer_seq = 0  # below it are stragglers from before a twin came and went
        self._arrival: tuple[int, int, float] | None = None  # session, seq, its clock minus ours
        self._acks: deque[int] = deque(maxlen=256)
        self._unsent_ack_count = 0
        self._round_trips_s: deque[float] = deque(maxlen=5)
        self._once: list[Message] = []
        self._speak_s = self._sent_s = math.inf
        self._silent_tries = 0
        self._asks = False
        self.is_blind = False  # said in every packet, by a monitor with no channels

    @property
    def round_trip_s(self) -> float | None:
        samples_s = sorted(self._round_trips_s)
        return samples_s[len(samples_s) // 2] if samples_s else None

    @property
    def _silent_s(self) -> float:
        return self.heard_s + self._settings.silence_s

    def put(self, message: Message) -> None:
        """Make this the slot's value at the peer, however many tries that takes."""
        if self.outbox.put(message):
            self.due_s = -math.inf

    def send_once(self, message: Telemetry) -> None:
        self._once = [message]
        self.due_s = self._speak_s = -math.inf

    def ask(self) -> None:
        """Have the peer send its telemetry now, and not at its next keep-alive."""
        self._asks = True
        self.due_s = self._speak_s = -math.inf

    def reconnected(self) -> None:
        self.outbox.hurry()
        self._silent_tries, self.least_round_trip_s = 0, math.inf
        self.due_s = self._speak_s = -math.inf

    def receive(self, packet: Packet, now_s: float) -> list[Message] | None:
        """Returns the messages that are news, or None for a session that is not yet followed."""
        self.inbox.require_room(packet.messages)
        self._arrival = packet.session, packet.seq, packet.clock_s - now_s
        self._silent_tries = 0
        echo = packet.echo if packet.echo and packet.echo.session == self._session else None
        if packet.peer_session not in (0, self._session):
            # It follows another life of ours, and has dropped whatever it had from this one.
            self.knew_earlier_life = True
            self.outbox.doubt()
            if not packet.twin:
                self.reconnected()  # the peer drops what we send until we echo it
        if packet.session != self._peer_session and not self._change_session(packet, echo, now_s):
            return None
        if packet.seq < self._least_peer_seq:
            return None
        self.heard_s = now_s
        self.outbox.send_factors(packet.version >= FACTORS_VERSION)
        self.own_twin_until_s = now_s + self._settings.silence_s if packet.twin else -math.inf
        if echo is not None:
            self.known_alive_s = max(self.known_alive_s, min(echo.clock_s, now_s))
            self._round_trips_s.append(max(now_s - echo.clock_s, 0.0))
            self.least_round_trip_s = min(self.least_round_trip_s, self._round_trips_s[-1])
        self.is_followed = packet.peer_session == self._session
        if packet.acks and self.is_followed:
            self.outbox.acknowledge(packet.acks)
        if packet.messages and not isinstance(packet.messages[0], Telemetry):
            self._acks.append(packet.seq)
            self._unsent_ack_count += 1
            self._speak_s = min(self._speak_s, now_s + ACK_DELAY_S)
        news = [message for message in packet.messages if self.inbox.offer(message, packet.seq)]
        self._schedule()
        return news

    def has_expired(self, now_s: float) -> bool:
        return bool(self.inbox.values) and now_s >= self.heard_s + self._settings.forget_s

    def forget(self) -> None:
        """Drop the peer's values. The new session makes it send them again if it is alive."""
        self.inbox = Inbox()
        self._session, self.is_followed = self._new_session(), False
        self._acks.clear()
        self._round_trips_s.clear()
        self.outbox.start_over()
        self.due_s = -math.inf

    def flush(self, now_s: float) -> list[Packet]:
        resend_s = self._resend_s()
        due = [entry for entry in self._sendable() if entry.sent_s + resend_s <= now_s]
        if any(entry.seqs for entry in due):
            self._silent_tries += 1
        packets = []
        if due or now_s >= min(self._speak_s, self._keepalive_due_s()):
            packets = [self._packet(batch, now_s) for batch in _batches(due)]
            self._speak_s, self._sent_s = math.inf, now_s
        self._schedule()
        return packets

    def _change_session(self, packet: Packet, echo: Echo | None, now_s: float) -> bool:
        """Returns whether the packet's session, which was not followed, now is."""
        if self._peer_session and not self._outlives_adoption(echo):
            self.due_s = self._speak_s = -math.inf  # give it something to echo
            return False
        if is_return := packet.session in self._earlier_sessions:
            # It was replaced, and yet it lives. Changing over at each packet would serve neither.
            if now_s < self._silent_s:
                self.peer_twin_until_s = now_s + self._settings.silence_s
                return False
            self._earlier_sessions.remove(packet.session)
            self.peer_twin_until_s = -math.inf
            if packet.version < (1, 1):  # it resends its values only to a new session
                self.forget()
        self._adopt(packet.session)
        self._least_peer_seq = packet.seq if is_return else 0
        return True

    def _outlives_adoption(self, echo: Echo | None) -> bool:
        """A life that ended before the one we follow began cannot echo what we have sent since."""
        return echo is not None and echo.seq > self._seq_at_adoption

    def _adopt(self, session: int) -> None:
        if self._peer_session:
            self._earlier_sessions.append(self._peer_session)
            self.outbox.start_over()
        self._peer_session, self._seq_at_adoption = session, self._seq
        self.least_round_trip_s = math.inf
        self.inbox = Inbox()
        self._acks.clear()
        self._speak_s = -math.inf

    def _packet(self, batch: list[Unacked], now_s: float) -> Packet:
        self._seq += 1
        for entry in batch:
            entry.sent_s = now_s
            entry.seqs.append(self._seq)
        echo = None
        if self._arrival is not None:
            session, seq, offset_s = self._arrival
            echo = Echo(session=session, seq=seq, clock_s=min(max(now_s + offset_s, -1e12), 1e12))
        # Repeating a few old acknowledgements saves resends when one is lost.
        acks = tuple(self._acks)[-(self._unsent_ack_count + 3) :]
        messages = (*(entry.message for entry in batch), *self._once)
        self._unsent_ack_count, self._once = 0, []
        asks, self._asks = self._asks, False
        return Packet(
            sender=self.name,
            to=self.peer,
            session=self._session,
            seq=self._seq,
            clock_s=float(now_s),
            peer_session=self._peer_session,
            twin=now_s < min(self.peer_twin_until_s, self._silent_s) or None,
            blind=self.is_blind or None,
            asks=asks or None,
            echo=echo,
            acks=acks,
            messages=messages,
        )

    def _sendable(self) -> list[Unacked]:
        # A silent peer is probed with the small messages alone.
        return list(self.outbox.sendable(with_matrices=self._silent_tries <= _PATIENT_TRIES))

    def _resend_s(self) -> float:
        if self.own_twin_until_s > self.heard_s and not self.is_followed:
            return self._settings.keepalive_s  # the peer listens to our twin
        samples_s = self._round_trips_s
        wait_s = 1.25 * max(samples_s) + 2 * ACK_DELAY_S if samples_s else _FIRST_RESEND_S
        backoff = 2.0 ** min(max(self._silent_tries - _PATIENT_TRIES, 0), 20)
        return min(wait_s * backoff, self._settings.keepalive_s)

    def _keepalive_due_s(self) -> float:
        in_use = self.outbox.values or self.inbox.values
        due_s = self._sent_s + self._settings.keepalive_s if in_use else math.inf
        # The life that waits behind a twin is told at once that it may speak.
        if self._sent_s < self._silent_s < self.peer_twin_until_s:
            return min(due_s, self._silent_s)
        return due_s

    def _schedule(self) -> None:
        self.due_s = min(self._speak_s, self._keepalive_due_s())
        if self.outbox.unacked and (entries := self._sendable()):
            self.due_s = min(self.due_s, min(e.sent_s for e in entries) + self._resend_s())

    def _new_session(self) -> int:
        return self._rng.randrange(1, 2**53)


def _batches(entries: list[Unacked]) -> list[list[Unacked]]:
    batches: list[list[Unacked]] = [[]]
    filled_bytes = 0
    for entry in entries:
        if filled_bytes >= PACKET_BYTES:
            batches.append([])
            filled_bytes = 0
        batches[-1].append(entry)
        filled_bytes += size_bytes(entry.message)
    return batches
