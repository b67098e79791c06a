"""The outcome of a baseline or of the user's own function. Nothing it claims is taken on trust."""

from dataclasses import replace
from typing import Any

import numpy as np

from cellbeam.errors import InputError
from cellbeam.evaluation import baseline, evaluate, with_best_powers
from cellbeam.evaluation.design import unit_beams
from cellbeam.problem import Problem, derived
from cellbeam.result import Objective, Result
from cellbeam.scenarios.handover import after_events
from cellbeam.scenarios.scenario import Scenario
from cellbeam.solver.central import check_objective
from testbed.judging.outcome import Outcome
from testbed.studies.methods import Method, loaded


def designed(scenario: Scenario, method: Method) -> Outcome:
    problem, present = after_events(scenario.timeline, scenario.settings.handover_db)
    if not present.any():
        raise InputError("no user is left after the last event")
    problem = problem if present.all() else problem.with_users(present)
    objective = scenario.settings.objective
    if method.function is None:
        result = baseline(problem, method.label, objective)
    else:
        check_objective(problem, objective, admit=False)
        # A copy, so that the design is judged on the problem that was set.
        result = _judged(problem, loaded(method.function)(derived(problem)), objective)
    reason = "this design misses a target" if result.status == "overloaded" else ""
    return Outcome(result, problem, 0.0, {"objective": objective}, reason=reason)


def _judged(problem: Problem, design: Any, objective: Objective) -> Result:
    if design is None:
        raise InputError("the function returned None; it must return beams, or (beams, power_w)")
    if isinstance(design, Result):
        design = design.beams, design.power_w
    if not (isinstance(design, tuple) and len(design) == 2 and np.ndim(design[0]) == 2):
        return with_best_powers(problem, design, objective)
    score = evaluate(problem, *design)
    if not score.meets_limits:
        worst = max(score.limits, key=lambda limit: limit.use_w / limit.bound_w)
        raise InputError(
            f"its powers exceed a limit, {worst.label}: {worst.use_w:g} W for {worst.bound_w:g} W"
        )
    is_short = objective == "min-power" and not score.meets_targets
    result = Result(
        status="overloaded" if is_short else "feasible",
        lower_bound_w=0.0,
        power_w=score.power_w,
        beams=unit_beams(problem, design[0])[0],
        duals=np.zeros(problem.user_count),
        sinr_db=score.sinr_db,
        serving_bs=problem.serving_bs,
        admitted=np.ones(problem.user_count, dtype=bool),
    )
    if is_short or objective == "max-min":
        return replace(result, target_margin_db=float(min(score.sinr_db - problem.sinr_target_db)))
    return result
