"""`cellbeam run`."""

import asyncio
import os
import socket
import sys
from contextlib import AsyncExitStack, ExitStack
from typing import Annotated

import typer

from cellbeam.scenarios.scenario import Scenario
from protocol.runtime.process import run_on_uvloop, stop_on_signals
from protocol.runtime.trace import open_trace
from testbed.cli import options
from testbed.cli.flag_groups import with_flag_groups
from testbed.dashboard.port import open_dashboard_port, page_url
from testbed.judging.monitor import Monitor
from testbed.judging.outcome import Outcome
from testbed.lab.launcher import Launcher
from testbed.lab.network import Network
from testbed.output.display import Progress
from testbed.runners.waiting import wait_for, wait_for_outcome


@with_flag_groups
def run(
    file: options.File,
    json: options.Json = False,
    out: options.Out = None,
    report: options.Report = None,
    *,
    method: options.Method,
    sensing: options.Sensing,
    timeout: options.Timeout = None,
    backhaul: options.Backhaul,
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Leave the network up until Ctrl-C.")
    ] = False,
    dashboard: Annotated[
        bool, typer.Option("--dashboard", help="Serve a live page, and stay up until Ctrl-C.")
    ] = False,
    dashboard_address: options.DashboardAddress = None,
    trace: options.Trace = None,
) -> None:
    """Run each base station, and each cell's users, as a process on this machine."""
    output = options.Output(json, out, report)
    scenario = options.load_with_settings(file, **method, **sensing, **backhaul)
    timeout_s = options.timeout_s(timeout, scenario)
    with ExitStack() as stack:
        descriptor = port = None
        if dashboard or dashboard_address is not None:
            port = stack.enter_context(open_dashboard_port(dashboard_address))
        if trace is not None:
            descriptor = open_trace(trace)
            stack.callback(os.close, descriptor)
        code = run_on_uvloop(_run(scenario, timeout_s, output, keep_running, port, descriptor))
    raise typer.Exit(code)


async def _run(
    scenario: Scenario,
    timeout_s: float,
    output: options.Output,
    keep_running: bool,
    dashboard_port: socket.socket | None,
    trace_descriptor: int | None,
) -> int:
    stopped = stop_on_signals()
    async with Network(scenario)._launched(trace_descriptor) as network, AsyncExitStack() as stack:
        driver, monitor, died = network.driver, network.monitor, network.died
        if output.report is not None:
            output.history.follow_driver(driver, monitor)
        if dashboard_port is not None:
            from testbed.dashboard.server import dashboard

            await stack.enter_async_context(dashboard(driver, dashboard_port))
            _say(f"dashboard at {page_url(dashboard_port)}")
        outcome = await _first_outcome(network, timeout_s, stopped)
        if not network.monitor.assessment.scenario_has_ended:
            outcome = outcome.cut_short()
        code = 1
        if not (stopped.done() or died.done()):
            code = outcome.exit_code
            if not keep_running and dashboard_port is None:
                output.deliver(outcome)
                return code
            # Drawing a report takes seconds, in which the monitor must go on listening.
            output.history.freeze()
            await asyncio.to_thread(output.deliver, outcome)
            _say("The network is still up. Ctrl-C stops it.")
            await wait_for(driver, lambda: False, None, stopped, died)
        elif stopped.done():
            return 128 + stopped.result()
        if stopped.done():
            return code
        _say(f"cellbeam: {died.result()}")
        # How the others cope with a dead node is what the page is there to show.
        if dashboard_port is not None and monitor.up_s is not None:
            _say("The other nodes are still up. Ctrl-C stops them.")
            await wait_for(driver, lambda: False, None, stopped)
        return 1


async def _first_outcome(
    network: Launcher, timeout_s: float, stopped: asyncio.Future[int]
) -> Outcome:
    driver, monitor, ends = network.driver, network.monitor, (stopped, network.died)
    with Progress() as progress:
        driver.after_tick.append(lambda: progress.show(monitor))
        if not await network.come_up(list(network.processes), stopped):
            timeout_s = 0.0
        return await wait_for_outcome(driver, Monitor.is_finished, timeout_s, *ends)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
