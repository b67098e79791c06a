"""The socket on which a node is dialled, and the check of each caller's key."""

import errno
import socket as system
from collections.abc import Callable, Mapping

import zmq

from cellbeam.errors import InputError
from protocol.addresses import join_address, split_address
from protocol.peers import MAX_ROUND_TRIP_S, Peer
from protocol.transport.sockets import Reader, Socket, new_socket, watch_events
from protocol.wire.errors import PeerError

_HANDSHAKE_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


def open_port(host: str, port: int) -> system.socket:
    """A listening TCP socket. Port 0 takes a free one. Raises InputError."""
    if host == "::" and not system.has_dualstack_ipv6():
        host = "0.0.0.0"  # "everywhere", on a host without IPv6
    try:
        found = system.getaddrinfo(host, port, type=system.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0])
        both = host == "::"
        return system.create_server(address, family=family, backlog=1024, dualstack_ipv6=both)
    except OSError as error:
        cause = {
            errno.EADDRINUSE: f"port {port} is already in use",
            errno.EADDRNOTAVAIL: f"{host} is not an address of this host",
        }.get(error.errno or 0, str(error.strerror).lower())
        raise InputError(f"cannot listen on {join_address(host, port)}: {cause}") from None


class Listener:
    """A ROUTER. `on_frame` gets a frame, the name that its key proves, and the way back."""

    def __init__(
        self,
        context: zmq.Context[Socket],
        address: str,
        port_descriptor: int | None,
        secret_key: bytes | None,
        peers: Mapping[str, Peer],
        on_frame: Callable[[bytes, str | None, bytes], None],
        on_refusal: Callable[[PeerError, str], None],
    ) -> None:
        if port_descriptor is None:
            port = open_port(*split_address(address))
        else:
            port = system.socket(fileno=port_descriptor)
        self._context, self._port = context, port
        self._on_frame, self._on_refusal, self._has_keys = on_frame, on_refusal, bool(secret_key)
        self._secret_key, self._names = secret_key, _names_by_key(peers)
        self._gate_reader: Reader | None = None
        if secret_key is not None:
            self._gate = context.socket(zmq.REP)
            self._gate.bind("inproc://zeromq.zap.01")
            self._gate_reader = Reader(self._gate, self._check_key)
        port.setblocking(False)
        self._open()

    def use_keys(self, secret_key: bytes | None, peers: Mapping[str, Peer]) -> None:
        """A ROUTER cannot hang up on one caller. So to revoke a key, all must call again."""
        names = _names_by_key(peers)
        is_revoking = secret_key != self._secret_key or not self._names.items() <= names.items()
        self._secret_key, self._names = secret_key, names
        if is_revoking and self._has_keys:
            self._hang_up()
            self._open()

    def _open(self) -> None:
        # Callers come by all kinds of path. It is for each of them to give up in time.
        self._socket = socket = new_socket(self._context, zmq.ROUTER, MAX_ROUND_TRIP_S)
        socket.router_mandatory = True
        self._events = watch_events(socket, _HANDSHAKE_FAILURES, self._on_failed_handshake)
        if self._secret_key is not None:
            socket.curve_server, socket.curve_secretkey = True, self._secret_key
            socket.zap_domain = b"cellbeam"
        host, number = self._port.getsockname()[:2]
        # A copy, so that the port stays ours between one ROUTER and the next.
        socket.ipv6, socket.use_fd = self._port.family == system.AF_INET6, self._port.dup().detach()
        socket.bind(f"tcp://{join_address(host, number)}")
        self._reader, self._has_sent = Reader(socket, self._read_one), False

    def send(self, route: bytes, data: bytes) -> bool:
        """Never waits. Returns False if that connection is gone."""
        self._has_sent = True
        try:
            self._socket.send(route, zmq.NOBLOCK | zmq.SNDMORE)
            self._socket.send(data, zmq.NOBLOCK)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN
        return True

    def sent(self) -> None:
        """Call it after a run of sends."""
        if self._has_sent:
            self._has_sent = False
            self._reader.check()

    def close(self) -> None:
        self._hang_up()
        self._port.close()
        if self._gate_reader is not None:
            self._gate_reader.close()

    def _hang_up(self) -> None:
        self._socket.disable_monitor()
        self._reader.close()
        self._events.close()

    def _read_one(self) -> None:
        route, frame = self._socket.recv(), self._socket.recv(copy=False)
        sender = str(frame["User-Id"]) if self._has_keys else None
        if not frame.more:
            self._on_frame(frame.bytes, sender, route)
            return
        while frame.more:
            frame = self._socket.recv(copy=False)
        self._on_refusal(PeerError("malformed", "a frame has several parts"), sender or "a peer")

    def _check_key(self) -> None:
        """Answer libzmq's question (ZAP, RFC 27) with the name bound to the caller's key."""
        version, request, _, address, _, _, *credentials = self._gate.recv_multipart()
        key = b"".join(credentials).hex()
        if name := self._names.get(key):
            self._gate.send_multipart([version, request, b"200", b"OK", name.encode(), b""])
        else:
            self._gate.send_multipart([version, request, b"400", b"unknown key", b"", b""])
            error = PeerError("refused_key", f"its key {key[:16]}… is not a peer's")
            self._on_refusal(error, f"a caller at {address.decode(errors='replace')}")

    def _on_failed_handshake(self, _event: int, _value: int) -> None:
        cause = "it has no key, or a wrong one for this node" if self._has_keys else "it uses keys"
        self._on_refusal(PeerError("no_key", f"the handshake failed: perhaps {cause}"), "a caller")


def _names_by_key(peers: Mapping[str, Peer]) -> dict[str | None, str]:
    return {peer.public_key: peer.name for peer in peers.values()}
