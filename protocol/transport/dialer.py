"""A node's connection to one peer that it dials."""

import asyncio
import socket as system
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from itertools import count
from threading import Thread
from typing import TypeVar

import zmq

from protocol.addresses import is_numeric, join_address, split_address
from protocol.peers import Peer
from protocol.transport.sockets import Reader, Socket, new_socket, public_key, watch_events

T = TypeVar("T")

NO_ANSWER = "it is connected, but does not answer"

_RETRY_MS = 40
_RENEW_S = 1.0  # between look-ups of a name that does not answer, and after a refusal
_ONE_SIDED_KEYS = "one of us has keys and the other has none"
_HANDSHAKE_FAILURES = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "it refused our key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: _ONE_SIDED_KEYS,
    # Also when it notices the lack of keys before we do, which is a race.
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: (
        f"it broke off the handshake: our public_key for it is wrong, or {_ONE_SIDED_KEYS}"
    ),
}


class Dialer:
    """A DEALER that is made anew whenever it fails, since libzmq may never reconnect it."""

    def __init__(
        self,
        context: zmq.Context[Socket],
        peer: Peer,
        keys: tuple[bytes, bytes] | None,
        on_frame: Callable[[bytes, str], object],
        on_connected: Callable[[str], None],
    ) -> None:
        self.trouble: str | None = "unreachable"  # None while connected
        self._context, self._peer, self._keys = context, peer, keys
        assert peer.address is not None
        self._host, self._port = split_address(peer.address)
        self._on_frame, self._on_connected = on_frame, on_connected
        self._open: tuple[Socket, Reader] | None = None
        self._ended = asyncio.Event()
        self._handshaking = False
        self._task = asyncio.create_task(self._keep_connected())

    def send(self, data: bytes) -> None:
        """Never waits. The link resends what matters."""
        if self._open is not None and self.trouble is None:
            socket, reader = self._open
            with suppress(zmq.Again):
                socket.send(data, zmq.NOBLOCK)
            reader.check()

    async def close(self) -> None:
        self._task.cancel()
        with suppress(asyncio.CancelledError):
            await self._task

    async def _keep_connected(self) -> None:
        for attempt in count():
            try:
                addresses = await _resolve(self._host)
            except OSError:
                self.trouble = f"the name {self._host} does not resolve"
                await asyncio.sleep(_RENEW_S / 4)
                continue
            await self._connect(addresses[attempt % len(addresses)], len(addresses) > 1)
            refused = self.trouble in _HANDSHAKE_FAILURES.values()
            await asyncio.sleep(_RENEW_S / 2 if refused else _RETRY_MS / 1000 / len(addresses))

    async def _connect(self, ip_address: str, has_others: bool) -> None:
        """Returns when the connection ends, or when none comes about."""
        socket = new_socket(self._context, zmq.DEALER)
        socket.immediate, socket.ipv6 = True, ":" in ip_address
        socket.connect_timeout, socket.reconnect_ivl = 1000, _RETRY_MS
        socket.handshake_ivl = 0  # libzmq would report a slow peer like a wrong key
        if self._keys is not None and self._peer.public_key is not None:
            socket.curve_secretkey, socket.curve_publickey = self._keys
            socket.curve_serverkey = bytes.fromhex(self._peer.public_key)
        events = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        if has_others:  # a name with several addresses: move on at the first failure
            events |= zmq.EVENT_CONNECT_RETRIED
        watcher = watch_events(socket, events | sum(_HANDSHAKE_FAILURES), self._on_event)
        reader = Reader(socket, lambda: self._on_frame(socket.recv(), self._peer.name))
        self._open, self._handshaking = (socket, reader), False
        self._ended.clear()
        try:
            socket.connect(f"tcp://{join_address(ip_address, self._port)}")
            while not await self._ends_within(2 * _RENEW_S if self.trouble else None):
                if self.trouble is not None:
                    self.trouble = NO_ANSWER if self._handshaking else "unreachable"
                    if not (self._handshaking or is_numeric(self._host)):
                        return  # the name may stand for another address by now
        except zmq.ZMQError as error:
            self.trouble = f"its address is unusable ({error})"
            await asyncio.sleep(_RENEW_S)
        finally:
            self._open = None
            socket.disable_monitor()
            watcher.close()
            reader.close()

    async def _ends_within(self, timeout_s: float | None) -> bool:
        # Not `wait_for`: in Python 3.11 it swallows a cancellation that comes together with the
        # event, and `close` would then wait for ever.
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._ended.wait()
        return self._ended.is_set()

    def _on_event(self, event: int, _value: int) -> None:
        if event == zmq.EVENT_CONNECTED:
            self._handshaking = True
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.trouble = None
            self._on_connected(self._peer.name)
        else:
            # A failed handshake is followed by a disconnection, which says less.
            if not self._ended.is_set():
                self.trouble = _HANDSHAKE_FAILURES.get(zmq.Event(event), "unreachable")
            self._ended.set()


def key_pair(secret_key: bytes | None) -> tuple[bytes, bytes] | None:
    return None if secret_key is None else (secret_key, public_key(secret_key))


async def _resolve(host: str) -> list[str]:
    """In Python, because a look-up inside libzmq blocks the traffic of every peer."""
    try:
        found = system.getaddrinfo(host, None, type=system.SOCK_STREAM, flags=system.AI_NUMERICHOST)
    except system.gaierror:
        found = await _in_background(
            lambda: system.getaddrinfo(host, None, type=system.SOCK_STREAM)
        )
    return [str(entry[4][0]) for entry in sorted(found, key=lambda entry: entry[0])]


def _in_background(call: Callable[[], T]) -> asyncio.Future[T]:
    """Not in the loop's pool, where a stuck look-up delays the others, and the node's exit."""
    result: Future[T] = Future()
    result.set_running_or_notify_cancel()

    def work() -> None:
        try:
            result.set_result(call())
        except OSError as error:
            result.set_exception(error)

    Thread(target=work, daemon=True).start()
    return asyncio.wrap_future(result)
