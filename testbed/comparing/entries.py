"""The solver's design and each baseline, scored for the same users."""

from dataclasses import dataclass, replace

import numpy as np

from cellbeam.errors import InputError
from cellbeam.evaluation import Score, baseline, evaluate
from cellbeam.evaluation.methods import BASELINES
from cellbeam.problem import Problem
from cellbeam.result import Objective, Result
from cellbeam.scenarios.scenario import Scenario
from cellbeam.solver.offers import served_by
from cellbeam.solver.progress import Progress
from testbed.runners.central import solved

OURS = "cellbeam"
PERCENTILES = np.arange(1, 200) / 2  # enough to draw a distribution


@dataclass(frozen=True)
class Entry:
    method: str
    result: Result | None  # None if its beams cannot exist
    reason: str = ""  # why it has no score
    score: Score | None = None


@dataclass(frozen=True)
class Comparison:
    problem: Problem  # of the users that the solver serves, each at the BS that it gave them
    users: list[int]  # their numbers in the file
    objective: Objective
    draws: int
    seed: int
    entries: list[Entry]  # the solver's first


def compared(
    scenario: Scenario, source: str, draws: int, seed: int, progress: Progress
) -> Comparison:
    outcome = solved(scenario, source, None, conflict=False, progress=progress)
    best, objective = outcome.result, scenario.settings.objective
    users = np.flatnonzero(best.admitted)
    problem = served_by(outcome.problem, best.serving_bs).with_users(users)
    best = replace(best, beams=best.beams[users], power_w=best.power_w[users])

    def scored(method: str, result: Result, reason: str) -> Entry:
        if result.status not in ("optimal", "feasible"):
            return Entry(method, result, reason)
        beams, power_w = result.beams, result.power_w
        score = evaluate(problem, beams, power_w, draws=draws, seed=seed, percentiles=PERCENTILES)
        return Entry(method, result, score=score)

    progress(f"scoring {OURS}")
    entries = [scored(OURS, best, outcome.reason)]
    for method in BASELINES:
        progress(f"scoring {method}")
        try:
            result = baseline(problem, method, objective)
        except InputError as error:
            entries.append(Entry(method, None, str(error)))
        else:
            entries.append(scored(method, result, _shortfall(result)))
    return Comparison(problem, users.tolist(), objective, draws, seed, entries)


def _shortfall(result: Result) -> str:
    short_db = abs(result.target_margin_db or 0.0)
    return f"with any powers, these beams miss the targets by {short_db:.3g} dB"
