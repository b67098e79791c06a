"""Puts the subcommands together."""

import io
import sys
from typing import Annotated

import typer

import cellbeam
from testbed.cli import (
    compare,
    control,
    deploy,
    import_channels,
    monitor,
    reproduce,
    run,
    simulate,
    solve,
    sweep,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(cellbeam.__version__)
        raise typer.Exit


@app.callback()
def _cellbeam(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Distributed multi-cell beamforming and power control, with a certified optimum."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")


app.command()(solve.solve)
app.command()(compare.compare)
app.command()(compare.evaluate)
app.command()(run.run)
app.command()(simulate.simulate)
app.command()(sweep.sweep)
app.command()(deploy.deploy)
app.command()(monitor.monitor)
app.add_typer(control.app, name="control")
app.command("import")(import_channels.import_channels)
app.command()(reproduce.reproduce)
