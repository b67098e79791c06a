"""A scenario's answer from the central solver, as its last event leaves it."""

import time
from dataclasses import replace
from typing import Any

from cellbeam.errors import InputError, printable
from cellbeam.problem import choices
from cellbeam.scenarios.handover import after_events
from cellbeam.scenarios.scenario import Scenario
from cellbeam.solver import central as solver
from cellbeam.solver.rehousing import rehoused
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
    settings: dict[str, Any] = {"tol": tol, "admit": admit, "objective": goal}
    if scenario.settings.association != "given":
        settings["association"] = scenario.settings.association
    result = solver.solve(served, **settings, **options)
    result = solver.among_all(problem, result, present)
    elapsed_s = time.perf_counter() - started_s
    reason = _REASONS[result.status]
    if result.given_bs is not None and result.status == "infeasible":
        reason = "no association, beams and powers can meet these targets"
    if goal == "max-min" and reason:
        reason = "the duals do not prove that no larger share can be had"
    if goal == "sum-rate":
        reason = "the search is local, so a better design may exist"
    return Outcome(result, problem, elapsed_s, settings, scenario.seed, reason, present)


def with_advice(outcome: Outcome) -> Outcome:
    """Names `--association best`, if that would serve users who cannot be served as given."""
    result, problem, present = outcome.result, outcome.problem, outcome.present
    if result.status != "infeasible" or result.given_bs is not None:
        return outcome
    served = problem if present is None or present.all() else problem.with_users(present)
    if len(choices(served).user) == served.user_count or rehoused(served) is None:
        return outcome
    advice = "from these base stations, but --association best can"
    return replace(outcome, reason=f"{outcome.reason} {advice}")
