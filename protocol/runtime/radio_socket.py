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
from zmq.auth.asyncio import AsyncioAuthenticator
from zmq.utils import z85

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from protocol.addresses import join_address, split_address
from protocol.runtime.handle import Handle
from protocol.transport.listener import open_port
from protocol.wire.codec import MAX_FRAME_BYTES

VERSION = 1
_MAX_WAITING = 64  # requests that have no answer yet; then the oldest is told to ask again


class _OneKey:
    def __init__(self, public_key: str) -> None:
        self._key = z85.encode(bytes.fromhex(public_key))

    def callback(self, _domain: str, key: bytes) -> bool:
        return bool(key == self._key)


async def serve_radio_socket(
    address: str, keys: tuple[bytes, str] | None, folder: Path, handle: Handle
) -> None:
    """Answers a radio until cancelled. `keys` are the node's secret and the radio's public key."""
    with ExitStack() as stack:
        context = zmq.asyncio.Context()
        stack.callback(context.destroy, linger=0)
        socket = context.socket(zmq.ROUTER)
        socket.maxmsgsize = MAX_FRAME_BYTES
        if keys is not None:
            gate = AsyncioAuthenticator(context)
            gate.start()
            stack.callback(gate.stop)
            gate.configure_curve_callback(credentials_provider=_OneKey(keys[1]))
            socket.curve_server, socket.curve_secretkey = True, keys[0]
        with naming("radio.socket"):
            _bind(socket, address, folder, stack)
        waiting: dict[asyncio.Task[None], None] = {}  # oldest first
        try:
            while True:
                *route, data = await socket.recv_multipart()
                task = asyncio.create_task(_reply(socket, route, data, handle))
                waiting[task] = None
                task.add_done_callback(lambda done: waiting.pop(done, None))
                await asyncio.sleep(0)  # the node's own work comes between two requests
                if len(waiting) > _MAX_WAITING:
                    next(iter(waiting)).cancel()
        finally:
            for task in list(waiting):
                task.cancel()
            await asyncio.gather(*waiting, return_exceptions=True)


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
    socket: zmq.asyncio.Socket, route: list[bytes], data: bytes, handle: Handle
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


def _request(data: bytes) -> dict[str, Any]:
    try:
        request = msgpack.unpackb(data)
    except (ValueError, TypeError, msgpack.UnpackException):
        request = None
    if not isinstance(request, dict):
        raise InputError("a request must be one MessagePack map")
    if (version := request.pop("version", VERSION)) != VERSION:
        raise InputError(f"version: this node speaks {VERSION}, not {version!r}")
    return request
