"""`cellbeam sweep`."""

import sys
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from cellbeam.errors import printable
from testbed.cli import options
from testbed.cli.flag_groups import with_flag_groups

_VARY_HELP = (
    "A scenario key or setting, and its values. Repeat it for a grid. "
    "method=cellbeam,mrt,zf,rzf,slnr,single-cell,FILE.py:FUNCTION compares methods."
)
_OUT_HELP = "The table. After an interruption, the same command goes on where it stopped."
_PLOT_HELP = "What to draw. By default, the column that the objective seeks."
_DROPS_HELP = "Drop d has seed = d. For a file of draws, all of them by default."


class UsingChoice(StrEnum):
    SOLVE = "solve"
    SIMULATE = "simulate"


@with_flag_groups
def sweep(
    file: options.File,
    out: Annotated[Path, Option(metavar="PATH.csv", help=_OUT_HELP)],
    vary: Annotated[list[str] | None, Option(metavar="KEY=V1,V2,...", help=_VARY_HELP)] = None,
    drops: Annotated[int | None, Option(min=1, metavar="N", help=_DROPS_HELP)] = None,
    using: Annotated[UsingChoice, Option(help="What each run is.")] = UsingChoice.SOLVE,
    report: Annotated[
        Path | None, Option(metavar="PATH", help="Draw the curves to a .png, .pdf or .svg.")
    ] = None,
    plot: Annotated[str | None, Option(metavar="COLUMN", help=_PLOT_HELP)] = None,
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="By default, one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
    ] = None,
    extend: Annotated[bool, Option("--extend", help="Add drops to a shorter table.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace what --out holds.")] = False,
    *,
    method: options.Method,
    backhaul: options.Backhaul,
    timeout: options.Timeout = None,
) -> None:
    """Solve or simulate many drops, at each point of a grid."""
    # Imported here, so that the other commands do not wait for them.
    from testbed.studies import grid, plan, summary, sweeping

    options.require_seconds("--timeout", timeout)
    sweeping.require_report(report, plot)
    settings = options.checked_flags(**method, **backhaul)
    if_other = sweeping.if_other(extend, overwrite)
    with ExitStack() as files:
        values = grid.parse_vary(vary or ())
        planned = plan.planned(file, values, drops, using.value, settings, timeout, files)
        sweeping.require_column(planned, plot)
        try:
            kept = sweeping.fill(out, planned, workers, scheduler, if_other)
        except KeyboardInterrupt:
            again = "the same command, without --overwrite," if overwrite else "the same command"
            print(f"cellbeam: stopped; {again} goes on from here", file=sys.stderr)
            raise Exit(130) from None
    tallies = summary.tallies(out, planned)
    summary.print_summary(planned, tallies)
    earlier = f", of which {kept:,} were there already" if kept else ""
    print(f"{printable(str(out))} has {planned.run_count:,} rows{earlier}.")
    sweeping.draw(out, planned, plot, report)
    raise Exit(4 if all(tally.statuses.keys() == {"failed"} for tally in tallies) else 0)
