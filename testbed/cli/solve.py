"""`cellbeam solve`."""

import time
from typing import Annotated

import typer

from cellbeam.errors import InputError, printable
from cellbeam.loading import load_scenario
from cellbeam.scenarios.handover import after_events
from cellbeam.solver import central as solver
from testbed.cli import options
from testbed.judging.outcome import Outcome
from testbed.output.display import Progress

Margin = Annotated[
    bool, typer.Option("--margin", help="Also find how far all targets could rise together.")
]

_REASONS = {
    "optimal": "",
    "feasible": "every target is met, but the duals do not prove the power least",
    "infeasible": "no beams and powers can meet these targets",
    "not_converged": "found neither beams that meet the targets nor a proof that there are none",
}


def solve(
    file: options.File,
    json: options.Json = False,
    out: options.Out = None,
    report: options.Report = None,
    tol: options.Tol = None,
    admit: options.Admit = False,
    objective: options.Objective = None,
    margin: Margin = False,
) -> None:
    """Find the optimum centrally, or prove that the targets cannot be met."""
    output, tol = options.Output(json, out, report), 1e-8 if tol is None else tol
    scenario = load_scenario(file)
    admit = admit or scenario.settings.admit
    goal = scenario.settings.objective if objective is None else objective.value
    problem, present = after_events(scenario.timeline, scenario.settings.handover_db)
    if not present.any():
        raise InputError(f"{printable(file)}: no user is left after the last event")
    started_s = time.perf_counter()
    served = problem if present.all() else problem.with_users(present)
    with Progress() as progress:
        result = solver.solve(
            served, tol=tol, admit=admit, margin=margin, objective=goal, progress=progress.say
        )
    result = solver.among_all(problem, result, present)
    elapsed_s = time.perf_counter() - started_s
    settings, reason = {"tol": tol, "admit": admit, "objective": goal}, _REASONS[result.status]
    if goal == "max-min" and reason:
        reason = "the duals do not prove that no larger share can be had"
    outcome = Outcome(result, problem, elapsed_s, settings, scenario.seed, reason, present)
    output.deliver(outcome)
    raise typer.Exit(outcome.exit_code)
