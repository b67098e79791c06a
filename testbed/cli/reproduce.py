"""`cellbeam reproduce`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from cellbeam.errors import printable
from testbed.output.display import Progress


def reproduce(
    out: Annotated[Path, Option(metavar="DIR", help="For the figures, their data and a page.")],
    drops: Annotated[
        int, Option(min=1, max=100_000, metavar="N", help="Feasible drops in each mean power.")
    ] = 1000,
    seed: Annotated[int, Option(min=0, metavar="N", help="Fixes every drop and loss.")] = 0,
) -> None:
    """Redraw the results of the paper's simulation section, and a few that it lacks."""
    # Here, so that the other commands need not load matplotlib.
    from testbed.experiments import reproduction
    from testbed.experiments.catalogue import catalogue
    from testbed.experiments.iterations import comparison

    reproduction.require_folder(out)
    experiments = catalogue(seed, drops)
    with Progress() as progress:
        tables = reproduction.measure(experiments, None, partial(progress.count, noun="jobs"))
        progress.say("drawing")
        reproduction.write(experiments, tables, {"seed": seed, "drops": drops}, out)
    print("Mean iterations against the failure probability:")
    for heading, *cells in comparison(tables["iterations"]):
        print(f"{heading:<10}", *(f"{cell:>7}" for cell in cells))
    print(f"The figures are in {printable(str(out / 'index.html'))}")
