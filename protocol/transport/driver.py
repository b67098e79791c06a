"""Runs any node over ZeroMQ. It moves bytes and keeps time; the node decides everything."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from random import Random
from typing import Self

import zmq

from protocol.node import Node, Notice
from protocol.peers import Peer, dials
from protocol.transport.desk import Desk
from protocol.transport.dialer import NO_ANSWER, Dialer, key_pair
from protocol.transport.impairment import Impairments, backhaul_delay_s
from protocol.transport.listener import Listener
from protocol.transport.sockets import Socket, descriptor_shortage
from protocol.transport.waiting_log import OTHER_VERSION, WaitingLog
from protocol.wire import codec
from protocol.wire.errors import PeerError
from protocol.wire.messages import Frame, Listen, Sealed

_LISTEN_PERIOD_S = 10.0  # traffic is what makes TCP notice a dead connection
_GOODBYE_S = 1.0
_ANY_USER_NODE = "a user node"  # a BS cannot know which ones will call
_ANY_CALLER = "new callers"
_MAX_ROUTES = 4  # to one name: a twin, or a dead connection that TCP has yet to give up
_MAX_DELAYED_BYTES = 256 * 1024**2

Tap = Callable[[str, str | None, bytes], None]  # sender, receiver (None: the air), frame


class Driver(AbstractAsyncContextManager["Driver"]):
    """Drives `node` inside `async with`. If the node raises, `failed` holds the exception."""

    def __init__(
        self,
        node: Node,
        listen: str | None,
        secret_key: bytes | None,
        log: Callable[[Notice], None],
        port_descriptor: int | None = None,
        tap: Tap | None = None,
        operators: Mapping[str, Peer] | None = None,
    ) -> None:
        self.node = node
        self.after_tick: list[Callable[[], None]] = []
        self._listen, self._log, self._tap = listen, log, tap
        self._keys, self._port_descriptor = key_pair(secret_key), port_descriptor
        self._listener: Listener | None = None
        self._dialers: dict[str, Dialer] = {}
        self._routes: dict[str, deque[bytes]] = {}  # to peers that dial us and are answered
        self._audible = set(node.audible)
        self._listen_frame = codec.encode(Listen(sender=node.name))
        self._listen_s = -math.inf
        self._transmission: bytes | None = None
        self._timer: asyncio.Handle | None = None
        self._may_wake = True  # not while a tick is on its way, nor after the end
        self._delayed_bytes = 0
        self._waiting_log = WaitingLog(log, time.monotonic())
        self.impairments = Impairments(node.settings)
        self._desk = Desk(self.impairments, self.waiting_for, log)
        self._desk.operators = operators or {}
        self._operator_routes: dict[str, deque[bytes]] = {}
        self._rng = Random()

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self.failed: asyncio.Future[None] = self._loop.create_future()
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.max_sockets = 8192
        if self._listen is not None:
            self._listener = Listener(
                self._context,
                self._listen,
                self._port_descriptor,
                self._keys[0] if self._keys else None,
                {**self.node.peers, **self._desk.operators},
                self._on_call,
                self._on_refusal,
            )
        for name in self.node.audible:
            self._dialer(name)
        self.wake()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._may_wake = False
        await asyncio.gather(*(dialer.close() for dialer in self._dialers.values()))
        if self._listener is not None:
            self._listener.close()
        self._context.destroy(linger=0)

    def wake(self) -> None:
        """Tick once the frames that are waiting have all been taken."""
        if self._may_wake:
            if self._timer is not None:
                self._timer.cancel()
            self._may_wake, self._timer = False, self._loop.call_soon(self._guarded_tick)

    def reconfigure(
        self,
        peers: Mapping[str, Peer],
        operators: Mapping[str, Peer],
        secret_key: bytes | None,
        successor: Node | None = None,
    ) -> None:
        """Take up new peers and keys, and perhaps a new node. Unchanged connections stay."""
        before, keys = self.node.peers, key_pair(secret_key)
        if successor is None:
            self.node.use_peers(peers)
        else:
            if successor.settings != self.node.settings:
                self.impairments.reset(successor.settings)
            self.node, self._transmission = successor, None
            self._hang_up(list(self._dialers))  # a new call brings what is on air
        changed = [n for n in self._dialers if keys != self._keys or peers.get(n) != before[n]]
        self._hang_up(changed)
        self._keys, self._desk.operators = keys, operators
        self._routes = {name: routes for name, routes in self._routes.items() if name in peers}
        if self._listener is not None:
            self._listener.use_keys(secret_key, {**peers, **operators})
        self._audible = set(self.node.audible) - self.node.revoked
        for name in self._audible:
            self._dialer(name)
        self.wake()

    async def say_goodbye(self) -> None:
        """Waits for the peers that can still be reached to acknowledge it, but not for long."""
        peers = () if self.failed.done() else self.node.say_goodbye()
        links = [self.node.links[name] for name in peers]
        patience_s = _GOODBYE_S + 2 * max((link.round_trip_s or 0 for link in links), default=0)
        self.wake()
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while links:
                    await asyncio.sleep(0.01)
                    lacking = self.waiting_for()
                    links = [ln for ln in links if ln.outbox.unacked and ln.peer not in lacking]

    def waiting_for(self) -> dict[str, str]:
        """Each peer that this node needs and lacks, with the reason."""
        return {name: cause for name, cause in self._lacks().items() if cause}

    def log_waiting(self) -> None:
        """Call it about once a second."""
        self._waiting_log.note(self._lacks(), self.node.peers, time.monotonic())

    def _lacks(self) -> dict[str, str | None]:
        causes: dict[str, str | None] = dict.fromkeys(self._dialers)
        now_s, shortage = time.monotonic(), descriptor_shortage()
        for name, dialer in self._dialers.items():
            link = self.node.links.get(name)
            if name in self.node.other_versions:
                causes[name] = OTHER_VERSION
            elif dialer.trouble is not None:
                causes[name] = shortage or dialer.trouble
            elif link is not None and now_s > link.heard_s + self.node.settings.silence_s:
                causes[name] = NO_ANSWER
        if self.node.role == "bs":
            causes[_ANY_USER_NODE] = None if self._routes else shortage or "none is connected"
        if self._listener is not None:
            causes[_ANY_CALLER] = None if any(causes.values()) else shortage
        return causes

    def _hang_up(self, names: list[str]) -> None:
        for name in names:
            self._dialers.pop(name).hang_up()

    def _guarded_tick(self) -> None:
        try:
            self._tick()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        """A node that cannot go on must not look alive."""
        if self._timer is not None:
            self._timer.cancel()
        self._may_wake = False
        if not self.failed.done():
            self.failed.set_exception(error)

    def _tick(self) -> None:
        now_s = time.monotonic()
        effects = self.node.tick(now_s)
        for notice in effects.notices:
            self._log(notice)
        if effects.transmission is not None:
            self._transmit(effects.transmission)
        for peer, data in effects.packets:
            self._send(peer, data)
        if self._listener is not None:
            self._listener.sent()
        if now_s >= self._listen_s:
            self._listen_s = now_s + _LISTEN_PERIOD_S
            for name in self._audible:
                self._dialers[name].send(self._listen_frame)
        self._may_wake = True
        # uvloop counts whole milliseconds, and a shorter sleep would spin.
        delay_s = max(min(effects.deadline_s, self._listen_s) - time.monotonic(), 0.001)
        self._timer = self._loop.call_later(delay_s, self.wake)
        for observer in self.after_tick:
            observer()

    def _transmit(self, data: bytes) -> None:
        self._transmission = data
        if self._tap is not None:
            self._tap(self.node.name, None, data)
        for name in list(self._routes):
            self._answer(name, data)

    def _send(self, peer: str, data: bytes) -> None:
        if self._tap is not None:
            self._tap(self.node.name, peer, data)
        if peer in self.node.revoked:
            return
        if not self._dials(peer):
            self._answer(peer, data)
            return
        dialer, path = self._dialer(peer), self.impairments.toward(peer)
        delay_s = backhaul_delay_s(path, self._rng) if self.node.is_backhaul(peer) else 0.0
        if delay_s == 0:
            dialer.send(data)
        elif delay_s is not None and self._delayed_bytes < _MAX_DELAYED_BYTES:
            self._delayed_bytes += len(data)
            self._loop.call_later(delay_s, self._send_delayed, dialer, data)

    def _send_delayed(self, dialer: Dialer, data: bytes) -> None:
        self._delayed_bytes -= len(data)
        dialer.send(data)

    def _answer(self, peer: str, data: bytes) -> None:
        """Sends on each of the peer's connections, since the session that we follow may use any."""
        known = self._operator_routes if peer in self._desk.operators else self._routes
        if self._listener is None or peer not in known:
            return
        routes = known[peer]
        for route in [route for route in routes if not self._listener.send(route, data)]:
            routes.remove(route)
        if not routes:
            del known[peer]

    def _dials(self, peer: str) -> bool:
        return dials(self.node.role, self.node.peers[peer].role)

    def _dialer(self, peer: str) -> Dialer:
        if peer not in self._dialers:
            self._dialers[peer] = Dialer(
                self._context, self.node.peers[peer], self._keys, self._on_frame, self._on_connected
            )
        return self._dialers[peer]

    def _on_connected(self, peer: str) -> None:
        if peer in self._audible:
            self._dialers[peer].send(self._listen_frame)
        self.node.connected(peer)
        self.wake()

    def _on_frame(self, data: bytes, sender: str | None) -> Frame | None:
        """Returns the frame if it was the node's, and was taken."""
        self.wake()
        try:
            frame = self.node.receive(data, time.monotonic(), sender)
            if not isinstance(frame, Sealed):
                return frame
            self._take_sealed(frame)
        except Exception as error:
            self._fail(error)
        return None

    def _take_sealed(self, frame: Sealed) -> None:
        try:
            peer, answer = self._desk.take(frame, self.node, self._keys and self._keys[0])
        except PeerError as error:
            self._on_refusal(error, frame.sender)
            return
        if peer in self._dialers:
            self._dialers[peer].send(codec.encode(answer))
        else:
            self._answer(peer, codec.encode(answer))

    def _on_call(self, data: bytes, sender: str | None, route: bytes) -> None:
        if sender is not None and sender in self._desk.operators:
            routes = self._operator_routes.setdefault(sender, deque(maxlen=_MAX_ROUTES))
            routes.extend({route} - {*routes})
        refusals = self.node.dropped["version"]
        frame = self._on_frame(data, sender)
        if self._listener is not None and self.node.dropped["version"] > refusals:
            self._listener.send(route, self._listen_frame)  # any frame tells it our version
        if frame is not None and not self._dials(frame.sender):
            routes = self._routes.setdefault(frame.sender, deque(maxlen=_MAX_ROUTES))
            if route not in routes:
                routes.append(route)
                self.node.connected(frame.sender)
                if self._transmission is not None:
                    self._answer(frame.sender, self._transmission)

    def _on_refusal(self, error: PeerError, sender: str) -> None:
        self.node.drop(error, sender, time.monotonic())
        self.wake()
