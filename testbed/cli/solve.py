"""`cellbeam solve`."""

from dataclasses import replace
from typing import Annotated

import typer

from cellbeam.loading import load_scenario
from testbed.cli import options
from testbed.output.display import Progress
from testbed.runners.central import solved, with_advice

Margin = Annotated[
    bool, typer.Option("--margin", help="Also find how far all targets could rise together.")
]


def solve(
    file: options.File,
    json: options.Json = False,
    out: options.Out = None,
    report: options.Report = None,
    tol: options.Tol = None,
    admit: options.Admit = False,
    objective: options.Objective = None,
    margin: Margin = False,
    association: options.Association = None,
) -> None:
    """Find the optimum centrally, or prove that the targets cannot be met."""
    output, scenario = options.Output(json, out, report), load_scenario(file)
    flags = options.checked_flags(
        admit=admit,
        objective=objective and objective.value,
        association=association and association.value,
    )
    scenario = replace(scenario, settings=scenario.settings.model_copy(update=flags))
    with Progress() as progress:
        outcome = solved(scenario, file, tol, margin=margin, progress=progress.say)
        outcome = with_advice(outcome)
    output.deliver(outcome)
    raise typer.Exit(outcome.exit_code)
