"""One DEALER, from its first attempt to connect until its connection ends."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Literal

import zmq

from protocol.transport.sockets import QUICK_ROUND_TRIP_S, Reader, Socket, new_socket, watch_events

RETRY_S = 0.04  # after a connection is refused

_ONE_SIDED_KEYS = "one of us has keys and the other has none"
_HANDSHAKE_FAILURES = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "it refused our key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: _ONE_SIDED_KEYS,
    # Also when it notices the lack of keys before we do, which is a race.
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: (
        f"it broke off the handshake: our public_key for it is wrong, or {_ONE_SIDED_KEYS}"
    ),
}
REFUSALS = frozenset(_HANDSHAKE_FAILURES.values())
_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | sum(_HANDSHAKE_FAILURES)
)


class Call:
    """`keys` are our secret and public keys, and the peer's. Making one may raise ZMQError."""

    def __init__(
        self,
        context: zmq.Context[Socket],
        address: str,
        keys: tuple[bytes, bytes, bytes] | None,
        round_trip_s: float,
        tries_once: bool,
        on_frame: Callable[[bytes], object],
        on_change: Callable[[], None],
    ) -> None:
        self.state: Literal["connecting", "failed", "handshaking", "open", "ended"] = "connecting"
        self.refusal: str | None = None  # why the handshake failed
        self.suits_its_path = True  # unless its time-outs are long, and its handshake was quick
        self._is_quick, self._on_change = round_trip_s <= QUICK_ROUND_TRIP_S, on_change
        events = _EVENTS | (zmq.EVENT_CONNECT_RETRIED if tries_once else 0)
        self._step_began_s = time.monotonic()
        with ExitStack() as stack:
            self._socket = socket = new_socket(context, zmq.DEALER, round_trip_s)
            stack.callback(socket.close)
            socket.immediate, socket.ipv6 = True, address.startswith("[")
            socket.reconnect_ivl = round(1000 * (RETRY_S if self._is_quick else QUICK_ROUND_TRIP_S))
            socket.handshake_ivl = 0  # libzmq would report a slow peer like a wrong key
            if keys is not None:
                socket.curve_secretkey, socket.curve_publickey, socket.curve_serverkey = keys
            self._reader = Reader(socket, lambda: on_frame(socket.recv()))
            stack.callback(self._reader.close)
            stack.callback(watch_events(socket, events, self._on_event).close)
            stack.callback(socket.disable_monitor)
            socket.connect(f"tcp://{address}")
            self.close = stack.pop_all().close

    def send(self, data: bytes) -> None:
        with suppress(zmq.Again):
            self._socket.send(data, zmq.NOBLOCK)
        self._reader.check()

    def _on_event(self, event: int, _value: int) -> None:
        if self.state == "ended":
            return  # a failed handshake is followed by a disconnection, which says less
        now_s = time.monotonic()
        step_s, self._step_began_s = now_s - self._step_began_s, now_s
        if event == zmq.EVENT_CONNECT_RETRIED:
            self.state = "failed"
        elif event == zmq.EVENT_CONNECTED:
            self.state = "handshaking"
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.state = "open"
            self.suits_its_path = self._is_quick or step_s > QUICK_ROUND_TRIP_S / 2
        else:
            self.state, self.refusal = "ended", _HANDSHAKE_FAILURES.get(zmq.Event(event))
        self._on_change()
