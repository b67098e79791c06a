"""A base station inside your own program, which puts its beams on air. See docs/radios.md."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from os import PathLike
from typing import Any, Literal

from bsnode.from_file import build_radio_station
from bsnode.node import BaseStation
from cellbeam.arrays import Complexes, Floats
from cellbeam.files.validation import validate
from cellbeam.scenarios.settings import Table
from protocol.runtime.embedded import open_node
from protocol.runtime.handle import Handle
from protocol.wire.packing import pack_beams

__all__ = ["Beams", "Station", "open_station"]


@dataclass(frozen=True)
class Beams:
    """What a BS with N antennas is to transmit to its K users: `Σ √power_w[k] · beams[k] · s_k`.

    A user whose channel is `h` receives `hᴴ` times that, where `R = E[h hᴴ]`.

    Attributes:
        revision: another number for each change.
        users: `[K]`, their network-wide numbers.
        beams: `[K, N]`, complex, each of unit norm.
        power_w: `[K]`, the watts on each beam.

    >>> import numpy as np
    >>> from bsnode.api import Beams
    >>> sent = Beams(revision=1, users=(0,), beams=np.array([[0.6, 0.8]]), power_w=np.array([4.0]))
    >>> np.sqrt(sent.power_w) @ sent.beams  # on each antenna, for the symbol 1
    array([1.2, 1.6])
    """

    revision: int
    users: tuple[int, ...]
    beams: Complexes
    power_w: Floats


class _Request(Table):
    type: Literal["beams"]
    after: int | None = None


class Station(Handle):
    """A running BS. `async for beams in station` gives the present beams, then each newer set.

    A reader that is slower than the node skips to the newest.

    >>> import asyncio
    >>> from bsnode.api import open_station
    >>> async def first_beams():  # after `cellbeam deploy pair --out net`
    ...     async with open_station("net/bs0/node.toml") as station:
    ...         return await station.next_beams()
    >>> asyncio.run(first_beams()).users  # none, until a user node has reported
    ()
    """

    @property
    def beams(self) -> Beams:
        """The present `Beams`, in arrays of their own."""
        node = self._driver.node
        assert isinstance(node, BaseStation)
        self._require_running()
        sent = node.power.on_air
        return Beams(sent.revision, sent.users, sent.beams.copy(), sent.power_w.copy())

    async def next_beams(self, after: int | None = None) -> Beams:
        """The present `Beams`, as soon as their revision is not `after`."""
        while (beams := self.beams).revision == after:
            await self._next_tick()
        return beams

    async def __aiter__(self) -> AsyncIterator[Beams]:
        revision = None
        while True:
            beams = await self.next_beams(revision)
            revision = beams.revision
            yield beams

    async def _answer(self, request: Mapping[str, Any]) -> dict[str, Any]:
        beams = await self.next_beams(validate(_Request, request, "request").after)
        return {
            "revision": beams.revision,
            "antennas": beams.beams.shape[1],
            "users": beams.users,
            "power_w": beams.power_w.tolist(),
            "beams": pack_beams(beams.beams),
        }


def open_station(
    node_file: str | PathLike[str], *, insecure: bool = False
) -> AbstractAsyncContextManager[Station]:
    """Run a node for the length of an `async with`, which gives its `Station`.

    Args:
        node_file: the `node.toml` of a BS. Its `[radio]` table is ignored.
        insecure: allow links beyond loopback without keys.

    The node shares your event loop, so call it only from there, and put blocking work in a thread.
    It takes no signals, and logs to the logger "cellbeam". Raises `cellbeam.InputError`.

    >>> import asyncio
    >>> from bsnode.api import open_station
    >>> async def name():  # after `cellbeam deploy pair --out net`
    ...     async with open_station("net/bs0/node.toml") as station:
    ...         return station.name
    >>> asyncio.run(name())
    'bs0'
    """
    return open_node(node_file, "bs", build_radio_station, Station, insecure)
