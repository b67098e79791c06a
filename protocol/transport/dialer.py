"""A node's connection to one peer that it dials."""

import asyncio
import socket as system
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from itertools import count
from threading import Thread
from typing import TypeVar

import zmq

from protocol.addresses import join_address, split_address
from protocol.peers import MAX_ROUND_TRIP_S, Peer
from protocol.transport.call import RETRY_S, Call
from protocol.transport.sockets import QUICK_ROUND_TRIP_S, Socket, public_key

T = TypeVar("T")

NO_ANSWER = "it is connected, but does not answer"

_RENEW_S = 1.0  # between look-ups of a name that does not answer, and after a refusal


class Dialer:
    """Makes a new call whenever the last has failed, since libzmq may never reconnect it.

    Short time-outs end a partition soon, but never connect over a long path, and from here the
    two look alike. So while a quick call goes unanswered, a patient one runs beside it.
    """

    def __init__(
        self,
        context: zmq.Context[Socket],
        peer: Peer,
        keys: tuple[bytes, bytes] | None,
        on_frame: Callable[[bytes, str], object],
        on_connected: Callable[[str], None],
    ) -> None:
        self.trouble: str | None = "unreachable"  # None while connected
        self._context, self._peer = context, peer
        self._keys = (*keys, bytes.fromhex(peer.public_key)) if keys and peer.public_key else None
        assert peer.address is not None
        self._host, self._port = split_address(peer.address)
        self._on_frame, self._on_connected = on_frame, on_connected
        self._open: Call | None = None
        self._losers: set[asyncio.Task[None]] = set()
        self._changed = asyncio.Event()
        self._task = asyncio.create_task(self._keep_connected())

    def send(self, data: bytes) -> None:
        """Never waits. The link resends what matters."""
        if self._open is not None:
            self._open.send(data)

    def hang_up(self) -> None:
        self._open = None
        self._on_frame = lambda *_: None
        for task in (self._task, *self._losers):
            task.cancel()

    async def close(self) -> None:
        self.hang_up()
        await asyncio.wait([self._task, *self._losers])

    async def _keep_connected(self) -> None:
        for attempt in count():
            try:
                hosts = await _resolve(self._host)
            except OSError:
                self.trouble = f"the name {self._host} does not resolve"
                await asyncio.sleep(_RENEW_S / 4)
                continue
            try:
                await self._call_once(hosts, attempt)
            except zmq.ZMQError as error:
                self.trouble = f"its address is unusable ({error})"
                await asyncio.sleep(_RENEW_S)
            await asyncio.sleep(RETRY_S / len(hosts))

    async def _call_once(self, hosts: list[str], attempt: int) -> None:
        """Returns when a connection ends, or when the name is to be looked up again."""
        if (call := await self._connect(hosts, attempt)) is None:
            return
        with closing(call):
            while call.state == "handshaking":
                if not await self._changes_within(2 * _RENEW_S):
                    self.trouble = NO_ANSWER
            # A short path must not keep long time-outs, if the patient call won it by chance.
            if call.state == "open" and call.suits_its_path:
                await self._use(call)
        self.trouble = call.refusal or "unreachable"
        if call.refusal:
            await asyncio.sleep(_RENEW_S / 2)

    async def _connect(self, hosts: list[str], attempt: int) -> Call | None:
        """The first call to get through. Quick ones go round the addresses of the name."""
        has_others, patient_s = len(hosts) > 1, time.monotonic() + QUICK_ROUND_TRIP_S
        calls = [self._call(hosts[attempt % len(hosts)], QUICK_ROUND_TRIP_S, has_others)]
        renewal = asyncio.create_task(self._until_name_moves(hosts))
        try:
            while all(call.state in ("connecting", "failed") for call in calls):
                if renewal.done():
                    return None
                if time.monotonic() >= patient_s and len(calls) == 1:
                    self.trouble = "unreachable"
                    calls.extend(self._call(host, MAX_ROUND_TRIP_S, False) for host in hosts)
                if calls[0].state == "failed":
                    attempt += 1
                    calls.pop(0).close()
                    await asyncio.sleep(RETRY_S / len(hosts))
                    calls[:0] = [self._call(hosts[attempt % len(hosts)], QUICK_ROUND_TRIP_S, True)]
                else:
                    await self._changes_within(_RENEW_S)
            first = next(call for call in calls if call.state not in ("connecting", "failed"))
            calls.remove(first)
            while calls:
                self._dismiss(calls.pop())
            return first
        finally:
            renewal.cancel()
            for call in calls:
                call.close()

    def _dismiss(self, call: Call) -> None:
        """Closes a call, but not during its handshake, which the peer would log as a wrong key."""

        async def let_it_finish() -> None:
            while call.state in ("connecting", "handshaking"):
                await asyncio.sleep(RETRY_S)

        task = asyncio.create_task(let_it_finish())
        self._losers.add(task)
        task.add_done_callback(self._losers.discard)
        task.add_done_callback(lambda _: call.close())
        asyncio.get_running_loop().call_later(MAX_ROUND_TRIP_S, task.cancel)

    async def _until_name_moves(self, hosts: list[str]) -> None:
        with suppress(OSError):
            await asyncio.sleep(2 * _RENEW_S)
            while {*await _resolve(self._host)} == {*hosts}:
                await asyncio.sleep(2 * _RENEW_S)
        self._changed.set()

    async def _use(self, call: Call) -> None:
        self._open, self.trouble = call, None
        try:
            self._on_connected(self._peer.name)
            while call.state == "open":
                await self._changes_within(None)
        finally:
            self._open = None

    def _call(self, host: str, round_trip_s: float, tries_once: bool) -> Call:
        return Call(
            self._context,
            join_address(host, self._port),
            self._keys,
            round_trip_s,
            tries_once,
            lambda data: self._on_frame(data, self._peer.name),
            self._changed.set,
        )

    async def _changes_within(self, timeout_s: float | None) -> bool:
        # Not `wait_for`: in Python 3.11 it swallows a cancellation that comes together with the
        # event, and `close` would then wait for ever.
        self._changed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._changed.wait()
        return self._changed.is_set()


def key_pair(secret_key: bytes | None) -> tuple[bytes, bytes] | None:
    return None if secret_key is None else (secret_key, public_key(secret_key))


async def _resolve(host: str) -> list[str]:
    """Looks a host up in Python, because a look-up inside libzmq blocks every peer's traffic."""
    try:
        found = system.getaddrinfo(host, None, type=system.SOCK_STREAM, flags=system.AI_NUMERICHOST)
    except system.gaierror:
        found = await _in_background(
            lambda: system.getaddrinfo(host, None, type=system.SOCK_STREAM)
        )
    return [str(entry[4][0]) for entry in sorted(found, key=lambda entry: entry[0])]


def _in_background(call: Callable[[], T]) -> asyncio.Future[T]:
    """Calls it in a new thread: in the loop's pool, a stuck look-up delays others and the exit."""
    result: Future[T] = Future()
    result.set_running_or_notify_cancel()

    def work() -> None:
        try:
            result.set_result(call())
        except OSError as error:
            result.set_exception(error)

    Thread(target=work, daemon=True).start()
    return asyncio.wrap_future(result)
