"""`cellbeam monitor`."""

import asyncio
import secrets
import socket
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from protocol.addresses import split_address
from protocol.node import Notice
from protocol.runtime import health
from protocol.runtime.config import NodeFile, read_node_file, read_secret_key, read_timeline
from protocol.runtime.logs import Log
from protocol.runtime.process import (
    require_keys_beyond_loopback,
    run_on_uvloop,
    stay_up,
    stop_on_signals,
)
from protocol.transport.driver import Driver
from testbed.cli import options
from testbed.dashboard.port import open_dashboard_port, page_url
from testbed.judging.monitor import Monitor
from testbed.judging.outcome import Outcome
from testbed.output.display import verdict_line
from testbed.runners.waiting import wait_for_outcome

_REPEAT_S = 2.0  # between lines about an unfinished state


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def monitor(
    node_file: Annotated[Path, Argument(metavar="NODE.toml", help="DIR/monitor/node.toml")],
    until_optimal: Annotated[
        bool, Option("--until-optimal", help="Stop at the first verdict, and print the result.")
    ] = False,
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="Stop after this long, and print the state.")
    ] = None,
    json: options.Json = False,
    out: options.Out = None,
    dashboard_address: options.DashboardAddress = None,
    no_dashboard: Annotated[
        bool, Option("--no-dashboard", help="Serve neither the page nor /metrics.")
    ] = False,
    log_format: Annotated[LogFormat, Option()] = LogFormat.TEXT,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow links beyond loopback without keys.")
    ] = False,
    check_health: Annotated[
        bool, Option("--health", help="Check the running monitor and exit: 0 if healthy.")
    ] = False,
    health_file: Annotated[
        Path | None, Option(metavar="PATH", help="Where the monitor records its health.")
    ] = None,
) -> None:
    """Listen to a deployed network, and say what its state proves."""
    if check_health:
        raise Exit(health.check_health(health_file or health.default_health_path(node_file)))
    output = options.Output(json, out)
    options.require_seconds("--timeout", timeout)
    if no_dashboard and dashboard_address is not None:
        raise InputError("--dashboard-address: not allowed with --no-dashboard")
    file = read_node_file(node_file, "monitor")
    if not insecure:
        require_keys_beyond_loopback(file, node_file)
    truth = None if file.channels is None else read_timeline(file, node_file)
    node = Monitor(file.settings, file.peers, secrets.randbits(64), truth)
    log = Log(file.name, as_json=log_format is LogFormat.JSON)
    driver = Driver(node, file.listen, read_secret_key(file, node_file), log)
    driver.after_tick.append(_VerdictLog(node, log))
    dashboard: AbstractAsyncContextManager[None] = nullcontext()
    if not no_dashboard:
        port = open_dashboard_port(dashboard_address, _ports_of_nodes(file))
        dashboard = _dashboard(driver, node, port, log)
    with naming(node_file):
        watch = _watch(
            driver, node, dashboard, file, node_file, health_file, log, until_optimal, timeout
        )
        outcome = run_on_uvloop(watch)
    is_asked = until_optimal or timeout is not None
    if is_asked or json or out:
        output.deliver(outcome)
    raise Exit(outcome.exit_code if is_asked else 0)


def _ports_of_nodes(file: NodeFile) -> range:
    """A deployment numbers its ports in a row, and the monitor's is one of them."""
    if file.listen is None:
        return range(0)
    _, own = split_address(file.listen)
    return range(own - len(file.peers), own + len(file.peers) + 1)


@asynccontextmanager
async def _dashboard(
    driver: Driver, node: Monitor, port: socket.socket, log: Log
) -> AsyncIterator[None]:
    from testbed.dashboard.server import dashboard

    async with dashboard(driver, node, port):
        log(Notice("info", "dashboard", f"dashboard at {page_url(port)}"))
        yield


async def _watch(
    driver: Driver,
    node: Monitor,
    dashboard: AbstractAsyncContextManager[None],
    file: NodeFile,
    node_file: Path,
    health_file: Path | None,
    log: Log,
    until_optimal: bool,
    timeout_s: float | None,
) -> Outcome:
    stopped = stop_on_signals()
    async with driver, dashboard:
        upkeep = asyncio.create_task(stay_up(driver, file, stopped, node_file, health_file, log))
        try:
            return await wait_for_outcome(
                driver, node, lambda: until_optimal and node.has_verdict, timeout_s, stopped, upkeep
            )
        finally:
            stopped.cancel()
            await upkeep


class _VerdictLog:
    """Says each new verdict at once, and what is lacking now and then."""

    def __init__(self, node: Monitor, log: Log) -> None:
        self._node, self._log = node, log
        self._status, self._reason, self._said_s = "not_converged", "", time.monotonic()

    def __call__(self) -> None:
        assessment, now_s = self._node.assessment, time.monotonic()
        status, is_time = assessment.result.status, now_s >= self._said_s + _REPEAT_S
        # Moving users change the verdict many times a second.
        at_once = status != self._status and assessment.scenario_has_ended
        if at_once or (is_time and (status, assessment.reason) != (self._status, self._reason)):
            self._status, self._reason, self._said_s = status, assessment.reason, now_s
            outcome = Outcome.of_monitor(self._node, now_s)
            self._log(Notice("info", status, verdict_line(outcome, with_time=False)))
