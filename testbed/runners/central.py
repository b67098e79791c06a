"""A scenario's answer from the central solver, as its last event leaves it."""

import time
from dataclasses import dataclass, replace
from typing import Any, Self

from cellbeam.arrays import Mask
from cellbeam.errors import InputError, printable
from cellbeam.problem import Problem, choices
from cellbeam.result import Result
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


@dataclass(frozen=True)
class Question:
    """What a scenario asks of the solver."""

    problem: Problem
    present: Mask
    served: Problem  # with only those present
    settings: dict[str, Any]  # as `solve` takes them
    seed: int

    @classmethod
    def of(cls, scenario: Scenario, source: str, tol: float | None) -> Self:
        """The scenario's own `tol` is for a network, so it is not used."""
        given = scenario.settings
        problem, present = after_events(scenario.timeline, given.handover_db)
        if not present.any():
            raise InputError(f"{printable(source)}: no user is left after the last event")
        served = problem if present.all() else problem.with_users(present)
        tol = DEFAULT_TOL if tol is None else tol
        settings: dict[str, Any] = {"tol": tol, "admit": given.admit, "objective": given.objective}
        if given.association != "given":
            settings["association"] = given.association
        return cls(problem, present, served, settings, scenario.seed)

    def outcome(self, result: Result, elapsed_s: float = 0.0) -> Outcome:
        """From the result for `served`."""
        if self.served is not self.problem:
            result = solver.among_all(self.problem, result, self.present)
        reason, goal = _REASONS[result.status], self.settings["objective"]
        if result.given_bs is not None and result.status == "infeasible":
            reason = "no association, beams and powers can meet these targets"
        if goal == "max-min" and reason:
            reason = "the duals do not prove that no larger share can be had"
        if goal == "sum-rate":
            reason = "the search is local, so a better design may exist"
        how = self.settings, self.seed, reason, self.present
        return Outcome(result, self.problem, elapsed_s, *how)


def solved(scenario: Scenario, source: str, tol: float | None, **options: Any) -> Outcome:
    """`options` are `solve`'s."""
    question, started_s = Question.of(scenario, source, tol), time.perf_counter()
    result = solver.solve(question.served, **question.settings, **options)
    return question.outcome(result, time.perf_counter() - started_s)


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
