"""`cellbeam monitor`."""

import asyncio
import secrets
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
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
from protocol.runtime.keys import require_keys_beyond_loopback
from protocol.runtime.logs import Log
from protocol.runtime.process import (
    run_on_uvloop,
    stay_up,
    stop_on_signals,
)
from protocol.runtime.reloading import Reloader
from protocol.transport.driver import Driver
from testbed.cli import options
from testbed.dashboard.port import open_dashboard_port, page_url
from testbed.judging.monitor import Monitor
from testbed.judging.outcome import Outcome
from testbed.output.display import verdict_line
from testbed.runners.waiting import monitor_of, wait_for_outcome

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
    reload: Annotated[
        bool, Option("--reload", help="Have the running monitor read its files again.")
    ] = False,
    health_file: Annotated[
        Path | None, Option(metavar="PATH", help="Where the monitor records its health.")
    ] = None,
) -> None:
    """Listen to a deployed network, and say what its state proves."""
    if check_health or reload:
        ask = health.ask_to_reload if reload else health.check_health
        raise Exit(ask(health_file or health.default_health_path(node_file)))
    output = options.Output(json, out)
    options.require_seconds("--timeout", timeout)
    if no_dashboard and dashboard_address is not None:
        raise InputError("--dashboard-address: not allowed with --no-dashboard")
    file = read_node_file(node_file, "monitor")
    if not insecure:
        require_keys_beyond_loopback(file, node_file)
    node = _build(file, node_file, secrets.randbits(64))
    log = Log(file.name, as_json=log_format is LogFormat.JSON)
    secret_key = read_secret_key(file, node_file)
    driver = Driver(node, file.listen, secret_key, log, operators=file.operators)
    driver.after_tick.append(_VerdictLog(driver, log))
    port = None if no_dashboard else open_dashboard_port(dashboard_address, _ports_of_nodes(file))
    health_path = health_file or health.default_health_path(node_file)

    async def watch() -> Outcome:
        stopped = stop_on_signals()
        async with driver:
            reloader = Reloader(driver, file, node_file, _build, log, insecure=insecure)
            reloader.follow_signal()
            async with _dashboard(driver, port, log):
                upkeep = asyncio.create_task(
                    stay_up(driver, file, stopped, node_file, health_path, log, reloader)
                )
                try:
                    return await wait_for_outcome(
                        driver,
                        lambda node: until_optimal and node.has_verdict,
                        timeout,
                        stopped,
                        upkeep,
                    )
                finally:
                    stopped.cancel()
                    await upkeep

    with naming(node_file):
        outcome = run_on_uvloop(watch())
    is_asked = until_optimal or timeout is not None
    if is_asked or json or out:
        output.deliver(outcome)
    raise Exit(outcome.exit_code if is_asked else 0)


def _build(file: NodeFile, path: Path, seed: int) -> Monitor:
    truth = None if file.channels is None else read_timeline(file, path)
    return Monitor(file.settings, file.peers, seed, truth)


def _ports_of_nodes(file: NodeFile) -> range:
    """A deployment numbers its ports in a row, and the monitor's is one of them."""
    if file.listen is None:
        return range(0)
    _, own = split_address(file.listen)
    return range(own - len(file.peers), own + len(file.peers) + 1)


@asynccontextmanager
async def _dashboard(driver: Driver, port: socket.socket | None, log: Log) -> AsyncIterator[None]:
    if port is None:
        yield
        return
    from testbed.dashboard.server import dashboard

    async with dashboard(driver, port):
        log(Notice("info", "dashboard", f"dashboard at {page_url(port)}"))
        yield


class _VerdictLog:
    """Says each new verdict at once, and what is lacking now and then."""

    def __init__(self, driver: Driver, log: Log) -> None:
        self._driver, self._log = driver, log
        self._status, self._reason, self._said_s = "not_converged", "", time.monotonic()

    def __call__(self) -> None:
        node, now_s = monitor_of(self._driver), time.monotonic()
        assessment = node.assessment
        status, is_time = assessment.result.status, now_s >= self._said_s + _REPEAT_S
        # Moving users change the verdict many times a second.
        at_once = status != self._status and assessment.scenario_has_ended
        if at_once or (is_time and (status, assessment.reason) != (self._status, self._reason)):
            self._status, self._reason, self._said_s = status, assessment.reason, now_s
            outcome = Outcome.of_monitor(node, now_s)
            self._log(Notice("info", status, verdict_line(outcome, with_time=False)))
