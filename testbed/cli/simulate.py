"""`cellbeam simulate`."""

import os
import shlex
import sys
from contextlib import ExitStack
from typing import Annotated

import typer

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import naming
from cellbeam.loading import load_scenario
from protocol.runtime.trace import open_trace, trace_line
from testbed.chaos.invariants import Violation
from testbed.chaos.simulation import ChaosSimulation, chaos_scenario
from testbed.chaos.sweep import failure_text
from testbed.cli import options
from testbed.cli.flag_groups import with_flag_groups
from testbed.output.display import Progress
from testbed.runners.simulator import AIR_S, Simulation


@with_flag_groups
def simulate(
    file: Annotated[
        str | None,
        typer.Argument(metavar="FILE", help=f"{options.FILE_HELP} Without it, --chaos draws one."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Fixes every loss and delay.")] = 0,
    chaos: Annotated[
        bool, typer.Option("--chaos", help="Draw faults from the seed, and check the protocol.")
    ] = False,
    json: options.Json = False,
    out: options.Out = None,
    report: options.Report = None,
    *,
    method: options.Method,
    sensing: options.Sensing,
    timeout: options.Timeout = None,
    backhaul: options.Backhaul,
    air_ms: Annotated[float, typer.Option(metavar="MS", help="One-way delay of the air.")] = (
        1000 * AIR_S
    ),
    trace: options.Trace = None,
) -> None:
    """Run the same nodes as `run` does, in virtual time."""
    output = options.Output(json, out, report)
    options.require_seconds("--air-ms", air_ms)
    if file is None and not chaos:
        raise InputError("give FILE, or --chaos to draw a network")
    scenario = options.with_settings(
        chaos_scenario(seed) if file is None else load_scenario(file),
        **method,
        **sensing,
        **backhaul,
    )
    if chaos and scenario.settings.blind:
        raise InputError("--blind: not allowed with --chaos, which checks both kinds of verdict")
    timeout_s = options.timeout_s(timeout, scenario)
    simulation = (ChaosSimulation if chaos else Simulation)(scenario, seed, air_ms / 1000)
    output.follow(simulation)
    with ExitStack() as stack:
        if trace is not None:
            lines = stack.enter_context(os.fdopen(open_trace(trace), "w", encoding="utf-8"))

            def tap(sender: str, receiver: str | None, data: bytes) -> None:
                with naming(trace):
                    lines.write(trace_line(simulation.now_s, sender, receiver, data))

            simulation.taps.append(tap)
        simulation.after_assessment.append(stack.enter_context(Progress()).show)
        try:
            outcome = simulation.run(timeout_s)
        except Violation as violation:
            stack.close()
            command = shlex.join(["cellbeam", *sys.argv[1:]])
            print(f"cellbeam: {failure_text(violation, printable(command))}", file=sys.stderr)
            raise typer.Exit(1) from None
    output.deliver(outcome)
    raise typer.Exit(outcome.exit_code)
