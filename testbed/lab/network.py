"""`testbed.Network`."""

import asyncio
import signal
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import replace
from typing import Literal, Self

import numpy as np

from cellbeam.errors import InputError, listed, printable
from cellbeam.files.validation import validate
from cellbeam.values import either_target_db
from protocol.peers import MONITOR
from protocol.wire.messages import BsTelemetry
from protocol.wire.orders import Impair, Target
from testbed.deploy.plan import directory
from testbed.figures.history import History
from testbed.judging.outcome import Outcome
from testbed.lab.given import Source, require_duration, scenario_of, user_number
from testbed.lab.launcher import Launcher
from testbed.lab.links import LinkPlan
from testbed.lab.loopback import Loopback
from testbed.lab.namespaces import Namespaces
from testbed.lab.processes import NodeProcess
from testbed.lab.results import NetworkResult, NoVerdictError, result_of

_ORDER_S = 60.0
_GOODBYE_S = 10.0
_QUOTED_LINES, _QUOTED_NODES = 3, 16


class Network(AbstractAsyncContextManager["Network"]):
    """A network of real processes, for the length of an `async with`, which leaves nothing behind.

    Args:
        source: a `cellbeam.Problem`, a problem or scenario file, or a built-in scenario's name.
        backend: `"loopback"` impairs whole messages, and needs no root. `"netem"` gives each node
            a network namespace and impairs packets with tc-netem, or raises
            `NetemUnavailableError`.
        settings: any of docs/settings.md, such as `delay_ms`, `jitter_ms`, `loss` or `admit`.

    Nodes are named `bs0`, `bs1`, … and `users0`, … Changes outlast a node's restart. The monitor
    runs in your event loop, so do not block it for long. Bad arguments raise `cellbeam.InputError`.

    >>> import asyncio
    >>> import testbed
    >>> async def faults():
    ...     async with testbed.Network("pair", delay_ms=20) as network:
    ...         await network.impair("bs0", "bs1", loss=0.1)
    ...         await network.cut("bs1")
    ...         await network.set_target(0, sinr_target_db=3)
    ...         await network.heal()
    ...         await network.kill("bs1")
    ...         await network.stop("users1")
    ...         await network.pause("bs0")
    ...         for node in ("bs0", "bs1", "users1"):
    ...             await network.start(node)
    ...         return await network.verdict(timeout_s=60), network.logs("bs1")
    >>> result, log = asyncio.run(faults())
    >>> result.status, round(float(result.sinr_db[0]), 1)
    ('optimal', 3.0)
    """

    def __init__(
        self,
        source: Source,
        *,
        backend: Literal["loopback", "netem"] = "loopback",
        **settings: object,
    ) -> None:
        if backend not in ("loopback", "netem"):
            raise InputError(f'backend: must be "loopback" or "netem", not {backend!r}')
        self.backend, self._scenario = backend, scenario_of(source, settings)
        self._nodes = directory(self._scenario.problem)
        self._stack, self._running = AsyncExitStack(), False

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            launcher = await stack.enter_async_context(self._launched())
            self._history.follow_driver(launcher.driver, launcher.monitor)
            await self._come_up(self.nodes)
            self._began_s = self._changed_s = time.monotonic()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    @property
    def nodes(self) -> list[str]:
        """The names of all base stations and user nodes, running or not."""
        return [name for name in self._nodes if name != MONITOR]

    @property
    def pids(self) -> dict[str, int]:
        """The process id of each node that is running or paused."""
        return {n: p.pid for n, p in self._live.processes.items() if not p.ended.done()}

    @property
    def state(self) -> NetworkResult:
        """The monitor's `NetworkResult` at this moment, be it a verdict or not."""
        outcome = Outcome.of_monitor(self._live.monitor, now_s := time.monotonic())
        return result_of(replace(outcome, elapsed_s=now_s - self._began_s), self._history.curves())

    @property
    def round_trips_s(self) -> dict[tuple[str, str], float]:
        """The median of the last five round trips, for each pair `(bs, neighbour)`."""
        return {
            (name, neighbour): trip_s
            for name, report in self._live.monitor.telemetry.items()
            if isinstance(report, BsTelemetry)
            for neighbour, trip_s in (report.round_trip_s or {}).items()
        }

    def logs(self, node: str) -> list[dict[str, str]]:
        """The node's last 1,000 log entries over all its lives, as `--log-format json` has them."""
        return list(self._launcher.logs[self._known(node)])

    async def verdict(self, timeout_s: float = 60.0, *, of_the_rest: bool = False) -> NetworkResult:
        """Wait for a `NetworkResult` whose status is not `not_converged`.

        It rests on what every node has said since the last change, and `elapsed_s` counts from it.
        With `of_the_rest`, nodes may be gone, and `remaining_status` is the verdict.
        Raises `NoVerdictError` after `timeout_s`, and RuntimeError if a node has died by itself.
        """
        require_duration("timeout_s", timeout_s)
        launcher, found = self._live, list[NetworkResult]()
        monitor = launcher.monitor

        def look() -> bool:
            rest = monitor.assessment.remaining_status if of_the_rest else None
            names = self._awake() if rest else self.nodes
            is_verdict = monitor.has_verdict or rest not in (None, "not_converged")
            if is_verdict and monitor.has_heard_since(self._changed_s, names):
                found.append(self.state)  # at once, since the network moves on
            return bool(found)

        if await launcher.wait_for(look, timeout_s) and not launcher.died.done():
            found_s = self._first_verdict_s or self._began_s + found[0].elapsed_s
            outcome = replace(found[0]._outcome, elapsed_s=max(found_s - self._began_s, 0.0))
            return result_of(outcome, found[0].history)
        monitor.assess(time.monotonic())
        reason = monitor.assessment.reason or "not every node has spoken since the last change"
        raise self._failure(f"no verdict within {timeout_s:g} s: {reason}")

    async def kill(self, node: str) -> None:
        """End a node with SIGKILL, as a crash would."""
        async with self._change():
            await self._process(node).end(signal.SIGKILL)

    async def stop(self, node: str) -> None:
        """End a node with SIGTERM. A user node then says goodbye."""
        async with self._change():
            process = self._process(node)
            await asyncio.wait([process.end(signal.SIGTERM)], timeout=_GOODBYE_S)
            await process.end(signal.SIGKILL)

    async def pause(self, node: str) -> None:
        """Freeze a node with SIGSTOP."""
        async with self._change():
            self._process(node).pause(True)

    async def start(self, node: str) -> None:
        """Wake a paused node, or start an ended one with no memory and wait until it is up.

        Changes to its links and targets hold for it, whenever they were made.
        """
        if self._known(node) in self._awake():
            raise InputError(f"{node} is running already")
        async with self._change():
            if node in self.pids:
                self._process(node).pause(False)
                await self._impair_nodes([node])
            else:
                self._spawn(node)
                await self._come_up([node])
            for user in self._targets.keys() & (self._nodes[node].users or ()):
                await self._order(node, self._targets[user])

    async def impair(
        self,
        *link: str,
        delay_ms: float | None = None,
        jitter_ms: float | None = None,
        loss: float | None = None,
        reorder: float | None = None,
    ) -> None:
        """Change the backhaul, both ways: every link, those of one BS, or that between two.

        Figures are one way, and those not given stay.

        Args:
            link: no name, one BS's or two.
            delay_ms, jitter_ms: the delay, and its random spread.
            loss: the share that is lost, from 0 to 1.
            reorder: the share of packets that skip the delay. Only netem has that.
        """
        if reorder and self.backend != "netem":
            raise InputError('reorder: only backend="netem" has it; jitter_ms reorders messages')
        given = {"delay_ms": delay_ms, "jitter_ms": jitter_ms, "loss": loss, "reorder": reorder}
        async with self._change():
            self._links.impair(link, given)
            await self._apply_links()

    async def cut(self, *link: str) -> None:
        """Let nothing through on the backhaul: on any link, those of one BS, or between two."""
        async with self._change():
            self._links.cut(link)
            await self._apply_links()

    async def heal(self, *link: str) -> None:
        """Undo every cut, or those of one BS, or that between two. Impairments stay."""
        async with self._change():
            self._links.heal(link)
            await self._apply_links()

    async def set_target(
        self,
        user: int | str,
        sinr_target_db: float | None = None,
        *,
        rate_target_bps_hz: float | None = None,
    ) -> None:
        """Change one user's target.

        Args:
            user: its number or its name.
            sinr_target_db, rate_target_bps_hz: the new target. Give one of the two.
        """
        target_db = np.asarray(either_target_db(sinr_target_db, rate_target_bps_hz)).tolist()
        number = user_number(self._scenario.problem, user)
        target = validate(Target, {"user": number, "sinr_target_db": target_db}, "set_target")
        node = next(name for name, peer in self._nodes.items() if number in (peer.users or ()))
        async with self._change():
            self._targets[number] = target
            if node in self._awake():
                await self._order(node, target)

    @asynccontextmanager
    async def _launched(self, trace_descriptor: int | None = None) -> AsyncIterator[Launcher]:
        """Starts every process, and waits for none to be up. `cellbeam run` enters here."""
        if self._running:
            raise RuntimeError("this network is running already")
        scenario, settings = self._scenario, self._scenario.settings
        self._links = LinkPlan([n for n, p in self._nodes.items() if p.role == "bs"], settings)
        self._targets: dict[int, Target] = {}
        self._history, self._began_s = History(), time.monotonic()
        self._changed_s = self._began_s
        self._first_verdict_s: float | None = None
        wiring = (Namespaces if self.backend == "netem" else Loopback)(self._nodes)
        if self.backend == "netem":
            unimpaired = settings.model_copy(update={"delay_ms": 0, "jitter_ms": 0, "loss": 0})
            scenario = replace(scenario, settings=unimpaired)
        async with Launcher(scenario, wiring, trace_descriptor) as self._launcher:
            self._running = True
            try:
                self._launcher.driver.after_tick.append(self._note_verdict)
                await self._apply_links()
                for name in self.nodes:
                    self._spawn(name)
                yield self._launcher
            finally:
                self._running = False

    @property
    def _live(self) -> Launcher:
        if not self._running:
            raise RuntimeError("this network is not running; use it inside `async with`")
        return self._launcher

    @asynccontextmanager
    async def _change(self) -> AsyncIterator[None]:
        launcher, began_s = self._live, time.monotonic()
        yield
        self._began_s, self._changed_s, self._first_verdict_s = began_s, time.monotonic(), None
        launcher.monitor.ask_all()
        launcher.driver.wake()

    def _note_verdict(self) -> None:
        """Records when a verdict comes, so that its time is the same whenever the caller asks."""
        monitor = self._launcher.monitor
        if not monitor.has_verdict:
            self._first_verdict_s = None
        elif self._first_verdict_s is None and monitor.has_heard_since(self._changed_s, self.nodes):
            self._first_verdict_s = time.monotonic()

    def _spawn(self, node: str) -> None:
        order = self._links.order_for(node) if self._impairs_itself(node) else None
        self._launcher.spawn(node, [f"--impair={order.model_dump_json()}"] if order else [])

    async def _come_up(self, names: list[str]) -> None:
        if not await self._launcher.come_up(names):
            raise self._failure(f"not all came up: {self._launcher.monitor.assessment.reason}")

    async def _apply_links(self) -> None:
        if isinstance(wiring := self._launcher.wiring, Namespaces):
            await wiring.switch.shape(self._links.impairments())
        await self._impair_nodes(self._awake())

    async def _impair_nodes(self, names: Iterable[str]) -> None:
        stations = filter(self._impairs_itself, names)
        await asyncio.gather(*(self._order(name, self._links.order_for(name)) for name in stations))

    def _impairs_itself(self, node: str) -> bool:
        return self.backend == "loopback" and self._nodes[node].role == "bs"

    async def _order(self, node: str, change: Impair | Target) -> None:
        answer = await self._launcher.operator.order(node, change, _ORDER_S)
        if isinstance(answer, str) or answer.outcome != "done":
            reason = answer if isinstance(answer, str) else answer.reason
            raise self._failure(f"{node} did not take the change: {reason}")

    def _awake(self) -> list[str]:
        return [name for name in self.pids if not self._launcher.processes[name].is_paused]

    def _known(self, node: str) -> str:
        if node not in self.nodes:
            raise InputError(
                printable(f"there is no node {node!r}; there are {listed(self.nodes)}")
            )
        return node

    def _process(self, node: str) -> NodeProcess:
        if self._known(node) not in self.pids:
            raise InputError(f"{node} is not running")
        return self._launcher.processes[node]

    def _failure(self, text: str) -> Exception:
        launcher, awake = self._launcher, self._awake()
        if launcher.died.done():
            return RuntimeError(launcher.died.result())
        lines = [text]
        for name in sorted(self.nodes, key=awake.__contains__)[:_QUOTED_NODES]:
            state = "" if name in awake else " (paused)" if name in self.pids else " (ended)"
            for entry in self.logs(name)[-_QUOTED_LINES:]:
                lines.append(printable(f"  {name}{state} {entry['level']}: {entry['text']}"))
        error = NoVerdictError("\n".join(lines))
        error.result = self.state
        return error
