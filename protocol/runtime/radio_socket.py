"""The socket on which a radio's program, in any language, calls a node. docs/radios.md has it.

Every request gets one answer, and nothing is sent unasked, so no reader can fall behind.
"""

import asyncio
import os
import socket as system
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import msgpack
import zmq
import zmq.asyncio

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import naming
from cellbeam.limits import MAX_ARRAY_BYTES
from protocol.addresses import join_address, split_address
from protocol.runtime.handle import Handle
from protocol.transport.listener import open_port
from protocol.wire.codec import MAX_FRAME_BYTES

VERSION = 1
_MAX_WAITING = 64  # requests that have no answer yet; then the oldest is told to ask again


class RadioSocket:
    """`secret_key` is the node's, and `public_key` the radio's."""

    def __init__(
        self, address: str, secret_key: bytes | None, public_key: str | None, folder: Path
    ) -> None:
        self._address, self._folder, self._stack = address, folder, ExitStack()
        self._keys = (secret_key, public_key) if secret_key and public_key else None
        kind, _, place = address.partition("://")
        with naming("radio.socket"):
            self.claim = split_address(place)[1] if kind == "tcp" else _ipc_path(folder, place)

    def open(self) -> None:
        with ExitStack() as stack:
            context = zmq.asyncio.Context()
            stack.callback(context.destroy, linger=0)
            self._socket = socket = context.socket(zmq.ROUTER)
            # libzmq hangs up on what is longer, so this is beyond the largest problem's matrices.
            socket.maxmsgsize = MAX_ARRAY_BYTES
            if self._keys is not None:
                # pyzmq's own authenticator ends late, and takes its successor's descriptor along.
                self._gate = context.socket(zmq.REP)
                self._gate.bind("inproc://zeromq.zap.01")
                socket.zap_domain = b"radio"
                socket.curve_server, socket.curve_secretkey = True, self._keys[0]
            with naming("radio.socket"):
                _bind(socket, self._address, self._folder, stack)
            self._stack = stack.pop_all()

    async def run(self, handle: Handle) -> None:
        """Answers until it is cancelled."""
        waiting: dict[asyncio.Task[None], None] = {}  # oldest first
        gates = [asyncio.create_task(_admit(self._gate, self._keys[1]))] if self._keys else []
        try:
            while True:
                *route, data = await self._socket.recv_multipart(copy=False)
                task = asyncio.create_task(_reply(self._socket, route, data, handle))
                waiting[task] = None
                task.add_done_callback(lambda done: waiting.pop(done, None))
                del data  # it may be large, and the next may be long in coming
                await asyncio.sleep(0)  # the node's own work comes between two requests
                if len(waiting) > _MAX_WAITING:
                    next(iter(waiting)).cancel()
        finally:
            for task in (tasks := [*waiting, *gates]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def close(self) -> None:
        self._stack.close()


async def _admit(gate: zmq.asyncio.Socket, public_key: str) -> None:
    """Answers libzmq's question about each caller (ZAP, RFC 27)."""
    while True:
        version, number, *_, key = await gate.recv_multipart()
        status = b"200" if key == bytes.fromhex(public_key) else b"400"
        await gate.send_multipart([version, number, status, b"", b"", b""])


def _ipc_path(folder: Path, place: str) -> str:
    if "\0" in place:
        raise InputError("a path cannot hold a NUL character")
    if (length := len(os.fsencode(path := folder / place))) > zmq.IPC_PATH_MAX_LEN > 0:
        raise InputError(
            f"{printable(str(path))} is {length} bytes long, and a socket's path can have "
            f"{zmq.IPC_PATH_MAX_LEN}; give a short one in full, such as ipc:///run/lab/radio.sock, "
            "or use tcp://127.0.0.1:PORT"
        )
    return os.path.realpath(path)


def _bind(socket: zmq.asyncio.Socket, address: str, folder: Path, stack: ExitStack) -> None:
    kind, _, place = address.partition("://")
    if kind == "tcp":
        port = open_port(*split_address(place))
        host, number = port.getsockname()[:2]
        port.setblocking(False)
        socket.ipv6, socket.use_fd = port.family == system.AF_INET6, port.detach()
        socket.bind(f"tcp://{join_address(host, number)}")
        return
    path = folder / place
    # libzmq would delete whatever is there, a running node's socket included.
    if os.path.lexists(path):
        if not path.is_socket():
            raise InputError(f"{path} exists, and is not a socket")
        with system.socket(system.AF_UNIX) as probe:
            if not probe.connect_ex(str(path)):
                raise InputError(f"{path} is already in use")
    try:
        socket.bind(f"ipc://{path}")
    except zmq.ZMQError as error:
        raise InputError(f"cannot listen on {path}: {error.strerror}") from None
    path.chmod(0o660)
    stack.callback(path.unlink, missing_ok=True)


async def _reply(
    socket: zmq.asyncio.Socket, route: list[zmq.Frame], data: zmq.Frame, handle: Handle
) -> None:
    answer: dict[str, Any]
    try:
        answer = await handle._answer(_request(data))
    except (InputError, RuntimeError) as error:
        answer = {"error": str(error)}
    except asyncio.CancelledError:
        answer = {"error": "the node is stopping, or too many requests are waiting; ask again"}
    with suppress(zmq.ZMQError):  # a ROUTER drops what a caller has no room for
        await socket.send_multipart([*route, msgpack.packb({"version": VERSION, **answer})])


def _request(data: zmq.Frame) -> dict[str, Any]:
    if len(data) > MAX_FRAME_BYTES:
        raise InputError(
            f"a request can have {MAX_FRAME_BYTES:,} bytes, not {len(data):,}; "
            "give larger matrices through a radio class, or from your own Python program"
        )
    try:
        request = msgpack.unpackb(data.buffer)
    except (ValueError, TypeError, msgpack.UnpackException):
        request = None
    if not isinstance(request, dict):
        raise InputError("a request must be one MessagePack map")
    if (version := request.pop("version", VERSION)) != VERSION:
        raise InputError(f"version: this node speaks {VERSION}, not {version!r}")
    return request
