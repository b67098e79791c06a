"""An operator's side of `cellbeam control`: it sends orders, and gathers the receipts."""

import asyncio
import secrets
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, suppress
from itertools import count
from typing import Any, Self

import zmq

from protocol.peers import Peer
from protocol.transport.dialer import Dialer, key_pair
from protocol.transport.sockets import Socket
from protocol.wire import codec
from protocol.wire.errors import PeerError
from protocol.wire.messages import Sealed
from protocol.wire.orders import Impair, Order, Receipt, Target, seal, unseal

_RESEND_S = 0.25

Answer = Receipt | str  # or why there is none


class Operator(AbstractAsyncContextManager["Operator"]):
    """Sends orders to base stations and the monitor. A user node is reached through any BS."""

    def __init__(self, name: str, secret_key: bytes, peers: Mapping[str, Peer]) -> None:
        self.peers, self._name, self._secret_key = peers, name, secret_key
        self._dialers: dict[str, Dialer] = {}
        self._awaited: dict[tuple[str, int], asyncio.Queue[Receipt | None]] = {}
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.max_sockets = 8192
        # libzmq starts its threads with the first socket, in the caller's network namespace.
        self._context.socket(zmq.PAIR).close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(*(dialer.close() for dialer in self._dialers.values()))
        self._context.destroy(linger=0)

    async def order(self, node: str, change: Impair | Target | None, timeout_s: float) -> Answer:
        """Sends one node a change, and awaits its answer. An empty change only asks its status."""
        parts: dict[str, Any] = {type(change).__name__.lower(): change} if change else {}
        order = Order(id=secrets.randbits(53), **parts)
        news = self._awaited[node, order.id] = asyncio.Queue()
        try:
            async with asyncio.timeout(timeout_s):
                return await self._repeat(node, order, news)
        except TimeoutError:
            troubles = [dialer.trouble for dialer in self._ways_to(node)]
            if self.peers[node].role == "users" and all(troubles):
                return "no BS can be reached, to pass the order on"
            return (all(troubles) and troubles[0]) or "it does not answer; see its log"
        finally:
            del self._awaited[node, order.id]

    async def _repeat(
        self, node: str, order: Order, news: asyncio.Queue[Receipt | None]
    ) -> Receipt:
        key, turns = self.peers[node].public_key or "", count()
        while True:
            if ways := [dialer for dialer in self._ways_to(node) if dialer.trouble is None]:
                box = seal(order, self._secret_key, key)
                frame = Sealed(sender=self._name, operator=self._name, node=node, box=box)
                ways[next(turns) % len(ways)].send(codec.encode(frame))
            with suppress(TimeoutError):
                async with asyncio.timeout(_RESEND_S):
                    # Over a long path, several copies of one refusal come back.
                    while (receipt := await news.get()) is not None:
                        if receipt.outcome != "stale":
                            return receipt
                        if receipt.token != order.token:
                            order, turns = (
                                order.model_copy(update={"token": receipt.token}),
                                count(),
                            )
                            break

    def _ways_to(self, node: str) -> list[Dialer]:
        names = [node]
        if self.peers[node].role == "users":
            names = [peer.name for peer in self.peers.values() if peer.role == "bs"]
            names.sort(key=lambda name: name != node.replace("users", "bs"))  # its own first
        for name in {*names} - self._dialers.keys():
            keys = key_pair(self._secret_key)
            self._dialers[name] = Dialer(
                self._context, self.peers[name], keys, self._on_frame, self._on_connected
            )
        return [self._dialers[name] for name in names]

    def _on_connected(self, peer: str) -> None:
        for (node, _), news in self._awaited.items():
            if peer in (node, node.replace("users", "bs")):
                news.put_nowait(None)

    def _on_frame(self, data: bytes, _sender: str) -> None:
        with suppress(PeerError):
            frame = codec.decode(data)
            if isinstance(frame, Sealed) and (peer := self.peers.get(frame.node)):
                receipt = unseal(Receipt, frame.box, self._secret_key, peer.public_key or "")
                if news := self._awaited.get((frame.node, receipt.id)):
                    news.put_nowait(receipt)
