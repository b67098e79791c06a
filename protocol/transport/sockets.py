"""Plain ZeroMQ sockets on an asyncio loop, at twice the message rate of `zmq.asyncio`."""

import asyncio
import errno
import os
import struct
from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import count

import zmq
from zmq.utils import z85

from protocol.wire.codec import MAX_FRAME_BYTES

Socket = zmq.Socket[bytes]

QUICK_ROUND_TRIP_S = 1.0  # up to which a path gets the short time-outs that end a partition soon

SHORTAGE = "this node has run out of file descriptors; raise its limit (ulimit -n)"

_DESCRIPTORS_FOR_A_PEER = 6
_BATCH = 200  # frames read from one socket before timers get their turn
_QUEUE_FRAMES = 100
_POLLIN, _EVENTS = int(zmq.POLLIN), int(zmq.EVENTS)
_monitor_numbers = count()


def public_key(secret_key: bytes) -> bytes:
    return bytes(z85.decode(zmq.curve_public(z85.encode(secret_key))))


def descriptor_shortage() -> str | None:
    """Why no connection can be made, if this is why. libzmq itself only keeps trying."""
    with ExitStack() as opened:
        try:
            for _ in range(_DESCRIPTORS_FOR_A_PEER):
                opened.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                return SHORTAGE
    return None


def new_socket(context: zmq.Context[Socket], kind: int, round_trip_s: float) -> Socket:
    """A socket whose time-outs suit a path with at most this round trip."""
    socket = context.socket(kind)
    socket.linger = 0
    socket.maxmsgsize = MAX_FRAME_BYTES + 1024  # CURVE adds a header
    socket.sndhwm = socket.rcvhwm = _QUEUE_FRAMES
    # After a partition, a connection must fail fast, and not deliver its backlog much later.
    socket.connect_timeout = round(1000 * round_trip_s)
    socket.tcp_maxrt = round(2000 * round_trip_s)
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 2
    return socket


class Reader:
    """Calls `read_one` while the socket has a message.

    A ZeroMQ descriptor signals edges only, and any send can swallow one: call `check` after it.
    """

    def __init__(self, socket: Socket, read_one: Callable[[], object]) -> None:
        self._socket, self._read_one = socket, read_one
        # A message can vanish with its connection after it was announced. Never wait for one.
        socket.rcvtimeo = socket.sndtimeo = 0
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._scheduled = False
        self._loop.add_reader(self._descriptor, self._drain)
        self.check()

    def check(self) -> None:
        if not self._scheduled and self._has_message():
            self._scheduled = True
            self._loop.call_soon(self._drain)

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._socket.close()

    def _has_message(self) -> bool:
        return not self._socket.closed and bool(int(self._socket.get(_EVENTS)) & _POLLIN)

    def _drain(self) -> None:
        self._scheduled = False
        for _ in range(_BATCH):
            if not self._has_message():
                return
            with suppress(zmq.Again):
                self._read_one()
        self.check()


def watch_events(socket: Socket, events: int, on_event: Callable[[int, int], None]) -> Reader:
    """Calls `on_event(event, value)` as the socket's connections come, go and fail."""
    monitor = socket.get_monitor_socket(events, f"inproc://events-{next(_monitor_numbers)}")
    monitor.linger = 0
    return Reader(monitor, lambda: on_event(*struct.unpack("=HI", monitor.recv_multipart()[0])))
