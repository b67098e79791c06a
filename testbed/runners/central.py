"""A scenario's answer from the central solver, as its last event leaves it."""

import time
from typing import Any

from cellbeam.errors import InputError, printable
from cellbeam.scenarios.handover import after_events
from cellbeam.scenarios.scenario import Scenario
from cellbeam.solver import central as solver
from testbed.judging.outcome import Outcome

DEFAULT_TOL = 1e-8

_REASONS = {
    "optimal": "",
    "feasible": "every target is met, but the duals do not prove the power least",
    "infeasible": "no beams and powers can meet these targets",
    "not_converged": "found neither beams that meet the targets nor a proof that there are none",
}


def solved(scenario: Scenario, source: str, tol: float | None, **options: Any) -> Outcome:
    """The scenario's own `tol` is for a network, so it is not used. `options` are `solve`'s."""
    admit, goal = scenario.settings.admit, scenario.settings.objective
    tol = DEFAULT_TOL if tol is None else tol
    problem, present = after_events(scenario.timeline, scenario.settings.handover_db)
    if not present.any():
        raise InputError(f"{printable(source)}: no user is left after the last event")
    started_s = time.perf_counter()
    served = problem if present.all() else problem.with_users(present)
    result = solver.solve(served, tol=tol, admit=admit, objective=goal, **options)
    result = solver.among_all(problem, result, present)
    elapsed_s = time.perf_counter() - started_s
    settings, reason = {"tol": tol, "admit": admit, "objective": goal}, _REASONS[result.status]
    if goal == "max-min" and reason:
        reason = "the duals do not prove that no larger share can be had"
    return Outcome(result, problem, elapsed_s, settings, scenario.seed, reason, present)
