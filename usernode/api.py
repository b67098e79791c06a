"""A user node inside your own program, which feeds it what it measures. See docs/radios.md."""

import math
import time
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, StrictBytes

from cellbeam import limits
from cellbeam.arrays import Complexes, Indices, traces
from cellbeam.errors import InputError
from cellbeam.files.validation import validate
from cellbeam.maths.correlation import ROUNDING, MatrixError, cleaned
from cellbeam.maths.links import Links
from cellbeam.scenarios.settings import Table
from protocol.peers import bs_name
from protocol.runtime.embedded import open_node
from protocol.runtime.handle import Handle
from protocol.transport.driver import Driver
from usernode.early_measurements import REVISION_LIMIT, EarlyMeasurements, Reading
from usernode.estimation import from_pilots
from usernode.from_file import build_fed_user_node
from usernode.node import UserNode
from usernode.steady_estimates import Matrices, SteadyEstimate

__all__ = ["Users", "open_users"]

_OVERDUE = 3  # times the interval between a user's last two estimates


class _Channels(Table):
    type: Literal["channels"]
    user: int
    matrices: StrictBytes


class _Pilots(Table):
    type: Literal["pilots"]
    user: int
    antennas: int = Field(ge=1, le=limits.MAX_ANTENNAS)
    samples: StrictBytes
    noise_variance: float = 0.0


class _Measurement(Table):
    type: Literal["measurement"]
    user: int
    gain: float
    interference_w: float
    revision: int | None = None


class Users(Handle):
    """A running user node. What it refuses raises `cellbeam.InputError`, and changes nothing.

    >>> import asyncio
    >>> import numpy as np
    >>> from usernode.api import open_users
    >>> async def report():  # after `cellbeam deploy pair --out net`
    ...     async with open_users("net/users0/node.toml") as node:
    ...         node.set_channels(0, [1e-9 * np.eye(4), 1e-11 * np.eye(4)])
    ...         node.add_pilots(1, np.full((2, 16, 4), 1e-5))  # 2 BSs, 16 pilots, 4 antennas
    ...         node.add_measurement(0, gain=1e-9, interference_w=2e-12)
    ...         return node.serving_bs(0)
    >>> asyncio.run(report())
    0
    """

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        assert isinstance(driver.node, UserNode) and driver.node.fed is not None
        self._node, self._radio = driver.node, driver.node.fed
        self._steady = [SteadyEstimate() for _ in self.users]
        self._given_s = [-math.inf] * len(self.users)
        self._withheld: dict[int, tuple[Matrices, float]] = {}  # by place, with its deadline
        self._early = EarlyMeasurements(self._radio, self.users, self._node.settings.silence_s)
        driver.after_tick.append(self._catch_up)

    @property
    def users(self) -> tuple[int, ...]:
        """The network-wide numbers of its users."""
        return self._node.users

    def serving_bs(self, user: int) -> int:
        """Whose beam this user is to measure. It changes in a handover."""
        return self._node.serving_bs[self._place(user)]

    def set_channels(self, user: int, correlations: ArrayLike) -> None:
        """Give one user's long-term channels.

        Args:
            user: its network-wide number.
            correlations: `[M, N, N]`, the linear `E[h hᴴ]` from each BS up to the highest listed,
                all zero where it is not heard. Pad the matrices of smaller BSs with zeros.

        Each change sets the whole network to work again, unless it is only the noise of one more
        estimate.
        """
        place, radio = self._place(user), self._radio
        try:
            matrices = np.array(correlations, dtype=np.complex128)
        except (TypeError, ValueError):
            raise InputError(f"user {user}: the channels must be an array of numbers") from None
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
        own = {bs: matrices[bs, :count, :count] for bs, count in enumerate(antennas)}
        now_s, last_s = time.monotonic(), self._given_s[place]
        self._given_s[place] = now_s
        if self._steady[place].offer(own):
            self._report(place, own)
        else:
            wait_s = max(_OVERDUE * (now_s - last_s), self._node.settings.silence_s)
            self._withheld[place] = own, now_s + wait_s

    def add_pilots(self, user: int, samples: ArrayLike, *, noise_variance: float = 0.0) -> None:
        """Estimates the user's matrices from these pilots alone, and sets its channels to them.

        Args:
            user: its network-wide number.
            samples: `[M, P, N]`: what the user received from each antenna of each BS in each of
                P pilots, divided by the symbol sent. Pad with zeros, as for `set_channels`.
            noise_variance: of each sample. It is taken off the estimate.
        """
        self._place(user)
        try:
            heard = np.array(samples, dtype=np.complex128)
        except (TypeError, ValueError):
            raise InputError(f"user {user}: the samples must be an array of numbers") from None
        antennas = self._antennas(heard.shape[-1] if heard.ndim else 1)
        count, size = len(antennas), int(antennas.max())
        if heard.ndim != 3 or heard.shape[::2] != (count, size) or not heard.size:
            raise InputError(
                f"user {user}: the samples have shape {list(heard.shape)}; it must be "
                f"[{count}, P, {size}]: base stations, one or more pilots, antennas"
            )
        if not (np.abs(heard) <= math.sqrt(limits.MAX_LEVEL)).all():
            raise InputError(f"user {user}: a sample is NaN, infinite or far too large")
        if not (isinstance(noise_variance, Real) and 0 <= noise_variance <= limits.MAX_LEVEL):
            raise InputError(
                f"user {user}: noise_variance is {noise_variance!r}; it must be a number from 0 "
                f"to {limits.MAX_LEVEL:g}, and not in decibels"
            )
        matrices: Complexes = np.zeros((count, size, size), dtype=np.complex128)
        for bs, own in enumerate(antennas):
            if heard[bs, :, own:].any():
                raise InputError(f"user {user}: bs{bs} has {own} antennas; pad with zeros")
            # A user receives hᴴx, so its samples are of the conjugate.
            matrices[bs, :own, :own] = from_pilots(heard[bs, :, :own].conj().T, noise_variance)
        self.set_channels(user, matrices)

    def add_measurement(
        self, user: int, *, gain: float, interference_w: float, revision: int | None = None
    ) -> str | None:
        """One raw measurement, which the node averages in decibels. Give several a second.

        Args:
            user: its network-wide number.
            gain: what the user receives for each watt on its own beam, as a mean over fading.
            interference_w: all else that it receives, noise included.
            revision: of the serving BS's beams that were measured. By default, the present ones.

        Returns None, or the reason why it came too late to be used.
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
        if revision is not None and not (
            isinstance(revision, Integral) and 0 <= revision < REVISION_LIMIT
        ):
            raise InputError(
                f"user {user}: revision is {revision!r}; it must be a whole number from 0 to "
                "2^53 - 1"
            )
        now_s, values = time.monotonic(), (place, float(gain), float(interference_w))
        is_taken = self._radio.feed_measurement(*values, revision, now_s)
        self._driver.wake()
        if is_taken or revision is None:
            return None
        return self._early.keep(Reading(*values, int(revision)), self.serving_bs(user), now_s)

    def _report(self, place: int, own: Matrices) -> None:
        self._withheld.pop(place, None)
        self._steady[place].held = own
        known, antennas = self._radio.links(), np.array([len(matrix) for matrix in own.values()])
        if not np.array_equal(known.antennas, antennas):
            known = Links(antennas, len(self.users), {})
            self._withheld.clear()
            self._steady = [
                s if at == place else SteadyEstimate() for at, s in enumerate(self._steady)
            ]
        self._radio.feed_estimates(known.replacing(np.array([place]), Links.of_user(antennas, own)))
        self._driver.wake()

    def _catch_up(self) -> None:
        now_s = time.monotonic()
        if self._early.retry(now_s):
            self._driver.wake()
        # A radio that stops giving matrices is taken at its last word, which may have been exact.
        for place, (own, until_s) in list(self._withheld.items()):
            if now_s >= until_s:
                self._report(place, own)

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
        if request.get("type") == "pilots":
            pilots, count = validate(_Pilots, request, "request"), self._radio.bs_count
            if len(pilots.samples) % (16 * count * pilots.antennas) or not pilots.samples:
                raise InputError(
                    f"samples: must be {count} × P × {pilots.antennas} complex numbers of 16 bytes"
                )
            values = np.frombuffer(pilots.samples, "<c16").reshape(count, -1, pilots.antennas)
            self.add_pilots(pilots.user, values, noise_variance=pilots.noise_variance)
            return {"serving_bs": self.serving_bs(pilots.user)}
        if request.get("type") != "measurement":
            raise InputError('request: type: must be "channels" or "pilots" or "measurement"')
        said = validate(_Measurement, request, "request")
        dropped = self.add_measurement(
            said.user, gain=said.gain, interference_w=said.interference_w, revision=said.revision
        )
        return {"serving_bs": self.serving_bs(said.user)} | (
            {"dropped": dropped} if dropped else {}
        )


def open_users(
    node_file: str | PathLike[str], *, insecure: bool = False
) -> AbstractAsyncContextManager[Users]:
    """Run a node for the length of an `async with`, which gives its `Users`.

    Args:
        node_file: the `node.toml` of a user node. Its `[radio]` table is ignored.
        insecure: allow links beyond loopback without keys.

    The node shares your event loop, so call it only from there, and put blocking work in a thread.
    It takes no signals, and logs to the logger "cellbeam". Raises `cellbeam.InputError`.

    >>> import asyncio
    >>> from usernode.api import open_users
    >>> async def numbers():  # after `cellbeam deploy pair --out net`
    ...     async with open_users("net/users1/node.toml") as node:
    ...         return node.users
    >>> asyncio.run(numbers())
    (2, 3)
    """
    return open_node(node_file, "users", build_fed_user_node, Users, insecure)
