"""Starts and ends the processes of a network, with the monitor and an operator in this one."""

import asyncio
import secrets
import signal
import tempfile
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack
from pathlib import Path
from typing import Self

from cellbeam.scenarios.scenario import Scenario
from protocol.peers import MONITOR, OPERATOR
from protocol.runtime.operator import Operator
from protocol.runtime.process import allow_many_descriptors
from protocol.runtime.trace import descriptor_tap
from protocol.transport.driver import Driver
from testbed.deploy.folders import write_node_folder
from testbed.deploy.plan import new_secret_keys, plan_nodes
from testbed.judging.monitor import Monitor
from testbed.lab.loopback import Loopback
from testbed.lab.namespaces import Namespaces
from testbed.lab.processes import Log, NodeProcess
from testbed.runners.waiting import wait_for

_START_UP_S, _START_UP_PER_NODE_S = 60.0, 3.0
_LOG_LINES = 1000


class Launcher(AbstractAsyncContextManager["Launcher"]):
    """`died` gets the story of the first node that ends without being told to."""

    def __init__(
        self, scenario: Scenario, wiring: Loopback | Namespaces, trace_descriptor: int | None
    ) -> None:
        self.wiring, self._scenario, self._trace_descriptor = wiring, scenario, trace_descriptor
        self.processes: dict[str, NodeProcess] = {}
        self.logs: dict[str, Log] = {}
        self._folders: dict[str, tempfile.TemporaryDirectory[str]] = {}
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        self.died: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        allow_many_descriptors()
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self.wiring)
            keys = new_secret_keys(self._scenario.problem, operator=True)
            self._plans = plan_nodes(self._scenario, self.wiring.addresses(), keys)
            peers = self._plans.pop(OPERATOR).file.peers
            with self.wiring.inside(MONITOR):
                self.operator = Operator(OPERATOR, keys[OPERATOR], peers)
            await stack.enter_async_context(self.operator)
            self.driver = await stack.enter_async_context(self._monitor_driver())
            self.logs = {name: deque(maxlen=_LOG_LINES) for name in self._plans}
            stack.push_async_callback(self._end_all)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def spawn(self, name: str, flags: Sequence[str] = ()) -> None:
        plan, descriptors = self._plans[name], {}
        self._folders[name] = folder = tempfile.TemporaryDirectory(prefix="cellbeam-run-")
        path = write_node_folder(plan, Path(folder.name, name))
        with ExitStack() as stack:
            if plan.file.role == "bs":
                port = stack.enter_context(self.wiring.listen(name))
                descriptors["--port-descriptor"] = port.fileno()
            if self._trace_descriptor is not None:
                descriptors["--trace-descriptor"] = self._trace_descriptor
            package, log = "bsnode" if plan.file.role == "bs" else "usernode", self.logs[name]
            with self.wiring.inside(name):
                self.processes[name] = NodeProcess(
                    name, package, path, flags, descriptors, log, self._note_death
                )

    async def come_up(self, names: Sequence[str], *interruptions: asyncio.Future[int]) -> bool:
        """Waits until the monitor has heard these new processes, and starts their events."""
        since_s, known_alive_s = time.monotonic(), self.monitor.known_alive_s
        patience_s = _START_UP_S + _START_UP_PER_NODE_S * len(names)
        is_up = await self.wait_for(
            lambda: all(known_alive_s[name] > since_s for name in names), patience_s, *interruptions
        )
        for name in names if is_up else ():
            self._folders.pop(name).cleanup()  # early, so that not even kill -9 leaves the key
            self.processes[name].start_scenario()
        return is_up

    async def wait_for(
        self, is_reached: Callable[[], bool], timeout_s: float | None, *ends: asyncio.Future[int]
    ) -> bool:
        return await wait_for(self.driver, is_reached, timeout_s, self.died, *ends)

    def _monitor_driver(self) -> Driver:
        plan, trace = self._plans.pop(MONITOR), self._trace_descriptor
        file, names = plan.file, self._scenario.problem.user_names
        truth = None if file.settings.blind else self._scenario.timeline
        self.monitor = Monitor(
            file.settings, file.peers, secrets.randbits(64), truth, user_names=names
        )
        tap = None if trace is None else descriptor_tap(trace)
        port = self.wiring.listen(MONITOR).detach()
        return Driver(self.monitor, file.listen, plan.secret_key, lambda _: None, port, tap)

    def _note_death(self, story: str) -> None:
        if not self.died.done():
            self.died.set_result(story)

    async def _end_all(self) -> None:
        """A node has nothing to save, and with all going there is nobody to say goodbye to."""
        ends = [process.end(signal.SIGKILL) for process in self.processes.values()]
        for folder in self._folders.values():
            folder.cleanup()
        await asyncio.gather(*ends)
