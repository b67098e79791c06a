"""Where a `Network`'s nodes run, and the plain case: all on loopback."""

import socket
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, AbstractContextManager, nullcontext
from typing import Self

from protocol.addresses import join_address
from protocol.peers import Peer
from testbed.deploy.plan import Addresses


class Loopback(AbstractAsyncContextManager["Loopback"]):
    """Each port is held for as long as the network lasts, so a node that returns finds its own."""

    def __init__(self, nodes: Mapping[str, Peer]) -> None:
        self._nodes = nodes
        self._held: dict[str, socket.socket] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for port in self._held.values():
            port.close()

    def addresses(self) -> Addresses:
        listeners = [name for name, node in self._nodes.items() if node.role != "users"]
        listen = {name: join_address(*self._hold(name).getsockname()) for name in listeners}
        return Addresses(listen, lambda _, peer: listen[peer.name])

    def listen(self, name: str) -> socket.socket:
        """A listening socket for a new life of that node."""
        return socket.create_server(self._hold(name).getsockname(), backlog=1024, reuse_port=True)

    def inside(self, name: str) -> AbstractContextManager[None]:
        """Processes and sockets that are made in it are on that node's host."""
        return nullcontext()

    def _hold(self, name: str) -> socket.socket:
        if name not in self._held:
            # Bound but not listening: callers are refused while the node is down.
            self._held[name] = port = socket.socket()
            port.bind(("127.0.0.1", 0))
            port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        return self._held[name]
