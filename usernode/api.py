"""A user node inside your own program, which feeds it what it measures. See docs/radios.md."""

import time
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import StrictBytes

from cellbeam import limits
from cellbeam.arrays import Indices, traces
from cellbeam.errors import InputError
from cellbeam.files.validation import validate
from cellbeam.maths.correlation import ROUNDING, MatrixError, cleaned
from cellbeam.maths.links import Links
from cellbeam.scenarios.settings import Table
from protocol.peers import bs_name
from protocol.runtime.embedded import open_node
from protocol.runtime.handle import Handle
from protocol.transport.driver import Driver
from usernode.from_file import build_fed_user_node
from usernode.node import UserNode

__all__ = ["Users", "open_users"]


class _Channels(Table):
    type: Literal["channels"]
    user: int
    matrices: StrictBytes


class _Measurement(Table):
    type: Literal["measurement"]
    user: int
    gain: float
    interference_w: float
    revision: int | None = None


class Users(Handle):
    """A running user node. What it refuses raises InputError, and changes nothing.

    >>> import asyncio
    >>> async def report():  # after `cellbeam deploy pair --out net`
    ...     async with open_users("net/users0/node.toml") as node:
    ...         node.set_channels(0, [1e-9 * np.eye(4), 1e-11 * np.eye(4)])
    ...         node.add_measurement(0, gain=1e-9, interference_w=2e-12)
    ...         return node.serving_bs(0)
    >>> asyncio.run(report())
    0
    """

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        assert isinstance(driver.node, UserNode) and driver.node.fed is not None
        self._node, self._radio = driver.node, driver.node.fed

    @property
    def users(self) -> tuple[int, ...]:
        """The network-wide numbers of its users."""
        return self._node.users

    def serving_bs(self, user: int) -> int:
        """Whose beam this user is to measure. It changes in a handover."""
        return self._node.serving_bs[self._place(user)]

    def set_channels(self, user: int, correlations: ArrayLike) -> None:
        """`[M, N, N]`: the long-term `E[h hᴴ]` from each BS, all zero where it is not heard.

        Where BSs differ in size, pad their matrices with zeros to the largest. Each change sets
        the whole network to work again, so give them only when they matter.
        """
        place, radio = self._place(user), self._radio
        try:
            matrices = np.array(correlations, dtype=np.complex128)
        except (TypeError, ValueError):
            raise InputError(f"user {user}: the channels must be an array of numbers") from None
        known = radio.links()
        antennas = self._antennas(matrices.shape[-1] if matrices.ndim else 1)
        if matrices.shape != (radio.bs_count, size := int(antennas.max()), size):
            raise InputError(
                f"user {user}: the channels have shape {list(matrices.shape)}; it must be "
                f"[{radio.bs_count}, {size}, {size}]: base stations, antennas, antennas"
            )
        try:
            matrices = cleaned(matrices)
        except MatrixError as error:
            raise InputError(f"user {user}: the matrix from bs{error.index} {error}") from None
        if (strongest := traces(matrices).max()) < limits.MIN_LEVEL:
            raise InputError(f"user {user}: it hears no BS, since no trace is above {strongest:g}")
        for bs, count in enumerate(antennas):
            if traces(matrices[bs, count:, count:]) > ROUNDING * traces(matrices[bs]):
                raise InputError(f"user {user}: bs{bs} has {count} antennas; pad with zeros")
        if not np.array_equal(known.antennas, antennas):
            known = Links(antennas, len(self.users), {})
        own = Links.of_padded(matrices[:, None], antennas)
        radio.feed_estimates(known.replacing(np.array([place]), own))
        self._driver.wake()

    def add_measurement(
        self, user: int, *, gain: float, interference_w: float, revision: int | None = None
    ) -> None:
        """One raw measurement, which the node averages in decibels. Give several a second.

        Args:
            gain: what the user receives for each watt on its own beam, as a mean over fading.
            interference_w: all else that it receives, noise included.
            revision: of the serving BS's beams that were measured. By default, the present ones.
        """
        place = self._place(user)
        for name, value in (("gain", gain), ("interference_w", interference_w)):
            if not (
                isinstance(value, Real) and limits.MIN_LEVEL <= float(value) <= limits.MAX_LEVEL
            ):
                raise InputError(
                    f"user {user}: {name} is {value!r}; it must be a number from "
                    f"{limits.MIN_LEVEL:g} to {limits.MAX_LEVEL:g}, and not in decibels"
                )
        if revision is not None and not isinstance(revision, Integral):
            raise InputError(f"user {user}: revision is {revision!r}; it must be a whole number")
        now_s = time.monotonic()
        self._radio.feed_measurement(place, float(gain), float(interference_w), revision, now_s)
        self._driver.wake()

    def _antennas(self, given: int) -> Indices:
        """Each BS's antennas: as its file lists them, or alike, as announced or first given."""
        radio, peers = self._radio, self._node.peers
        earlier = radio.links().most_antennas if radio.links().blocks else given
        usual = min(max(next(iter(radio.announced.values()), earlier), 1), limits.MAX_ANTENNAS)
        stations = (peers.get(bs_name(bs)) for bs in range(radio.bs_count))
        return np.array([(peer and peer.antennas) or usual for peer in stations])

    def _place(self, user: int) -> int:
        self._require_running()
        if user not in self.users:
            raise InputError(f"user {user!r} is not one of {self.name}'s: {list(self.users)}")
        return self.users.index(user)

    async def _answer(self, request: Mapping[str, Any]) -> dict[str, Any]:
        if request.get("type") == "channels":
            channels, count = validate(_Channels, request, "request"), self._radio.bs_count
            size = round((len(channels.matrices) / 16 / count) ** 0.5)
            if len(channels.matrices) != 16 * count * size**2:
                raise InputError(f"matrices: must be {count} × N × N complex numbers of 16 bytes")
            values = np.frombuffer(channels.matrices, "<c16").reshape(count, size, size)
            self.set_channels(channels.user, values)
            return {"serving_bs": self.serving_bs(channels.user)}
        if request.get("type") != "measurement":
            raise InputError('request: type: must be "channels" or "measurement"')
        said = validate(_Measurement, request, "request")
        self.add_measurement(
            said.user, gain=said.gain, interference_w=said.interference_w, revision=said.revision
        )
        return {"serving_bs": self.serving_bs(said.user)}


def open_users(
    node_file: str | PathLike[str], *, insecure: bool = False
) -> AbstractAsyncContextManager[Users]:
    """Runs the users of this `node.toml` for the length of an `async with`. Raises InputError.

    `insecure` allows links beyond loopback without keys.

    >>> import asyncio
    >>> async def numbers():  # after `cellbeam deploy pair --out net`
    ...     async with open_users("net/users1/node.toml") as node:
    ...         return node.users
    >>> asyncio.run(numbers())
    (2, 3)
    """
    return open_node(node_file, "users", build_fed_user_node, Users, insecure)
