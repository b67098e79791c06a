"""Runs any node over ZeroMQ. It moves bytes and keeps time; the node decides everything."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from random import Random
from typing import Self

import zmq

from protocol.node import Node, Notice
from protocol.peers import MONITOR, dials
from protocol.transport.dialer import NO_ANSWER, Dialer, key_pair
from protocol.transport.impairment import backhaul_delay_s
from protocol.transport.listener import Listener
from protocol.transport.sockets import Socket, descriptor_shortage
from protocol.wire import codec
from protocol.wire.errors import PeerError
from protocol.wire.messages import Frame, Listen

_LISTEN_PERIOD_S = 10.0  # traffic is what makes TCP notice a dead connection
_REMINDER_S = 30.0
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
        self._reported: dict[str, tuple[str, float]] = {}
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
                self.node.peers,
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

    def waiting_for(self) -> dict[str, str]:
        """Each peer that this node needs and lacks, with the reason."""
        waiting, now_s, shortage = {}, time.monotonic(), descriptor_shortage()
        for name, dialer in self._dialers.items():
            link = self.node.links.get(name)
            if name in self.node.other_versions:
                waiting[name] = "it speaks another protocol version"
            elif dialer.trouble is not None:
                waiting[name] = shortage or dialer.trouble
            elif link is not None and now_s > link.heard_s + self.node.settings.silence_s:
                waiting[name] = NO_ANSWER
        if self.node.role == "bs" and not self._routes:
            waiting[_ANY_USER_NODE] = shortage or "none is connected"
        if shortage and self._listener is not None and not waiting:
            waiting[_ANY_CALLER] = shortage
        return waiting

    def log_waiting(self) -> None:
        """Call it about once a second."""
        waiting, now_s = self.waiting_for(), time.monotonic()
        for name, cause in waiting.items():
            before, logged_s = self._reported.get(name, ("", -math.inf))
            # The monitor is optional, so its absence is said once.
            if cause != before or (name != MONITOR and now_s > logged_s + _REMINDER_S):
                self._reported[name] = cause, now_s
                place = f" at {self.node.peers[name].address}" if name in self.node.peers else ""
                text = f"waiting for {name}{place}: {cause}"
                self._log(Notice("info" if name == MONITOR else "warning", "waiting", text))
        for name in self._reported.keys() - waiting.keys():
            del self._reported[name]
            self._log(Notice("info", "connected", f"connected to {name}"))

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
        if not self._dials(peer):
            self._answer(peer, data)
            return
        dialer, settings = self._dialer(peer), self.node.settings
        delay_s = backhaul_delay_s(settings, self._rng) if self.node.is_backhaul(peer) else 0.0
        if delay_s == 0:
            dialer.send(data)
        elif delay_s is not None and self._delayed_bytes < _MAX_DELAYED_BYTES:
            self._delayed_bytes += len(data)
            self._loop.call_later(delay_s, self._send_delayed, dialer, data)

    def _send_delayed(self, dialer: Dialer, data: bytes) -> None:
        self._delayed_bytes -= len(data)
        dialer.send(data)

    def _answer(self, peer: str, data: bytes) -> None:
        """On each of the peer's connections, since the life that we follow may be on any."""
        if self._listener is None or peer not in self._routes:
            return
        routes = self._routes[peer]
        for route in [route for route in routes if not self._listener.send(route, data)]:
            routes.remove(route)
        if not routes:
            del self._routes[peer]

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
        self.wake()
        try:
            return self.node.receive(data, time.monotonic(), sender)
        except Exception as error:
            self._fail(error)
            return None

    def _on_call(self, data: bytes, sender: str | None, route: bytes) -> None:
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
