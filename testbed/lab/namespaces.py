"""A network namespace for each node, with the backhaul under real tc-netem.

Namespaces have no names and live only through descriptors, so that even kill -9 leaves none.
Nothing is made in the machine's own namespace, and none has a route out.
"""

import asyncio
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, contextmanager
from ipaddress import IPv4Address
from typing import Self

from protocol.peers import Peer
from protocol.transport.listener import open_port
from testbed.deploy.plan import Addresses
from testbed.lab import machine
from testbed.lab.switch import BACKHAUL, Switch

AIR = "air"
_HUB = "hub"
_SUBNETS = {BACKHAUL: IPv4Address("198.18.0.0"), AIR: IPv4Address("198.19.0.0")}  # for benchmarks
_PORT = 7400


class Namespaces(AbstractAsyncContextManager["Namespaces"]):
    """Entering raises NetemUnavailableError."""

    def __init__(self, nodes: Mapping[str, Peer]) -> None:
        self._nodes, self._places = nodes, {name: place for place, name in enumerate(nodes)}
        self._descriptors: dict[str, int] = {}
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        stations = [name for name, node in self._nodes.items() if node.role == "bs"]
        guest = await asyncio.to_thread(machine.require_netem, len(stations))
        async with AsyncExitStack() as stack:
            for name in (_HUB, *self._nodes):
                self._descriptors[name] = machine.new_namespace()
                stack.callback(os.close, self._descriptors[name])
            ports = {name: (self._path(name), self.address(name, BACKHAUL)) for name in stations}
            self.switch = Switch(lambda: self.inside(_HUB), ports, guest)
            stack.push_async_callback(self.switch.stop)
            await self.switch.start()
            self._wire(stations)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def address(self, name: str, interface: str) -> str:
        return str(_SUBNETS[interface] + self._places[name] + 1)

    def addresses(self) -> Addresses:
        def dial(node: Peer, peer: Peer) -> str:
            interface = BACKHAUL if node.role == peer.role == "bs" else AIR
            return f"{self.address(peer.name, interface)}:{_PORT}"

        listeners = [name for name, node in self._nodes.items() if node.role != "users"]
        return Addresses(dict.fromkeys(listeners, f"0.0.0.0:{_PORT}"), dial)

    def listen(self, name: str) -> socket.socket:
        with self.inside(name):
            return open_port("0.0.0.0", _PORT)

    @contextmanager
    def inside(self, name: str) -> Iterator[None]:
        """Never await in it: it moves this whole thread."""
        with machine.in_namespace(self._descriptors[name]):
            yield

    def _wire(self, stations: list[str]) -> None:
        cables = [
            f"link add {name} up master {AIR} type veth peer name {AIR} netns {self._path(name)}"
            for name in self._nodes
        ]
        with self.inside(_HUB):
            machine.run_batch("ip", [f"link add {AIR} up type bridge", *cables])
        for name in self._nodes:
            lines = ["link set lo up"]
            for interface in (BACKHAUL, AIR) if name in stations else (AIR,):
                lines.append(f"address add {self.address(name, interface)}/16 dev {interface}")
                lines.append(f"link set {interface} up")
            with self.inside(name):
                machine.run_batch("ip", lines)

    def _path(self, name: str) -> str:
        return f"/proc/{os.getpid()}/fd/{self._descriptors[name]}"
