"""A whole network as real processes on this machine."""

import asyncio
import json
import secrets
import signal
import subprocess
import sys
import tempfile
from collections import deque
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from pathlib import Path
from typing import Self

from cellbeam.errors import printable
from cellbeam.scenarios.scenario import Scenario
from protocol.addresses import join_address
from protocol.peers import MONITOR
from protocol.runtime.trace import descriptor_tap
from protocol.transport.driver import Driver
from protocol.transport.listener import open_port
from testbed.deploy.folders import write_node_folder
from testbed.deploy.plan import Addresses, NodePlan, directory, new_secret_keys, plan_nodes
from testbed.judging.monitor import Monitor

_LOOPBACK = "127.0.0.1"
_GRACE_S = 2.0


class LocalNetwork(AbstractAsyncContextManager["LocalNetwork"]):
    """Runs inside `async with`, with the monitor in this process.

    Each node ends when its standard input closes, so none outlives this process, even kill -9.
    """

    def __init__(self, scenario: Scenario, trace_descriptor: int | None = None) -> None:
        self._scenario, self._trace_descriptor = scenario, trace_descriptor
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._watchers: list[asyncio.Task[None]] = []
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        self.died: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        async with AsyncExitStack() as stack:
            self._folder = tempfile.TemporaryDirectory(prefix="cellbeam-run-")
            stack.enter_context(self._folder)
            # Each port stays open from its choice to its use, so nothing else can take it.
            ports = {
                name: stack.enter_context(open_port(_LOOPBACK, 0))
                for name, node in directory(self._scenario.problem).items()
                if node.role != "users"
            }
            listen = {
                n: join_address(_LOOPBACK, port.getsockname()[1]) for n, port in ports.items()
            }
            addresses = Addresses(listen, lambda _, peer: listen[peer.name])
            plans = plan_nodes(self._scenario, addresses, new_secret_keys(self._scenario.problem))
            self.driver = self._monitor_driver(plans.pop(MONITOR), ports.pop(MONITOR).detach())
            await stack.enter_async_context(self.driver)
            stack.push_async_callback(self._stop_all)
            paths = {n: write_node_folder(p, Path(self._folder.name, n)) for n, p in plans.items()}
            for name, path in paths.items():
                port = ports.get(name)
                self._spawn(name, path, None if port is None else port.fileno())
                if port is not None:
                    port.close()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def start_scenario(self) -> None:
        """Call it once every node is up."""
        self._folder.cleanup()  # early, so that not even kill -9 leaves the keys behind
        for process in self.processes.values():
            assert process.stdin is not None
            with suppress(OSError):  # its watcher reports a dead node
                process.stdin.write(b"\n")

    def _monitor_driver(self, plan: NodePlan, port_descriptor: int) -> Driver:
        file, trace = plan.file, self._trace_descriptor
        truth = None if file.settings.blind else self._scenario.timeline
        names = self._scenario.problem.user_names
        self.monitor = Monitor(
            file.settings, file.peers, secrets.randbits(64), truth, user_names=names
        )
        tap = None if trace is None else descriptor_tap(trace)
        return Driver(
            self.monitor, file.listen, plan.secret_key, lambda _: None, port_descriptor, tap
        )

    def _spawn(self, name: str, path: Path, port_descriptor: int | None) -> None:
        package = "usernode" if port_descriptor is None else "bsnode"
        # -P keeps the working directory, with any `protocol.py` in it, off the import path.
        command = [sys.executable, "-P", "-m", package, str(path), "--supervised"]
        given = {"--port-descriptor": port_descriptor, "--trace-descriptor": self._trace_descriptor}
        descriptors = {flag: number for flag, number in given.items() if number is not None}
        command += ["--log-format=json", *(f"{flag}={n}" for flag, n in descriptors.items())]
        # Not uvloop's own spawning, which leaks descriptors to the child and has no groups.
        self.processes[name] = process = subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            pass_fds=tuple(descriptors.values()),
            # Ctrl-C is for the launcher alone. A group, unlike a session, is also woken and hung
            # up by the kernel if the launcher dies while the node is suspended.
            process_group=0,
        )
        self._watchers.append(asyncio.create_task(self._watch(name, process)))

    async def _watch(self, name: str, process: subprocess.Popen[bytes]) -> None:
        lines = asyncio.StreamReader(limit=2**22)
        await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(lines), process.stderr
        )
        complaints: deque[str] = deque(maxlen=8)
        async for line in lines:
            try:
                json.loads(line)
            except ValueError:  # not its log, so an error message or a traceback
                complaints.append(printable(line.decode(errors="replace").rstrip()))
        while (code := process.poll()) is None:  # its pipe closes a moment before it ends
            await asyncio.sleep(0.002)
        how = f"exited with status {code}" if code >= 0 else f"was killed by {_signal_name(-code)}"
        if not self.died.done():
            self.died.set_result("\n".join([f"{name} (process {process.pid}) {how}", *complaints]))

    async def _stop_all(self) -> None:
        for number in (signal.SIGTERM, signal.SIGKILL):
            for process in self.processes.values():
                with suppress(ProcessLookupError):
                    process.send_signal(number)
            if self._watchers:
                await asyncio.wait(self._watchers, timeout=_GRACE_S)
        for process in self.processes.values():
            assert process.stdin is not None
            process.stdin.close()


def _signal_name(number: int) -> str:
    names = {member.value: member.name for member in signal.Signals}
    return names.get(number, f"signal {number}")
