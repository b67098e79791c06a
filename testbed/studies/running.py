"""The runs of a sweep. Each carries all that it needs, so a worker reads no file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from cellbeam.arrays import from_db
from cellbeam.errors import InputError
from cellbeam.problem import Problem
from cellbeam.scenarios.scenario import Scenario, build_scenario, retargeted
from cellbeam.scenarios.schema import ScenarioFile
from cellbeam.solver import batch
from cellbeam.solver.central import least_power, solve
from testbed.judging.outcome import Outcome
from testbed.runners.central import Question
from testbed.studies.designing import designed
from testbed.studies.methods import Method

Value = TypeVar("Value")
Using = Literal["solve", "simulate"]
Measures = dict[str, object]  # without those that do not apply

SUM_RATE = "sum_rate_bps_hz"
MEASURES = (
    "status",
    SUM_RATE,
    "total_power_w",
    "lower_bound_w",
    "target_margin_db",
    "users",
    "users_served",
    "elapsed_s",
    "backhaul_messages",
    "backhaul_bytes",
    "reason",
)
ANSWERED = ("optimal", "feasible")
STATUSES = (*ANSWERED, "infeasible", "overloaded", "not_converged", "failed")


@dataclass(frozen=True)
class Run:
    source: str  # its name, for messages
    drop: int
    point: int
    file: ScenarioFile
    stored: Problem | None  # what the file's `problem` names
    using: Using
    tol: float | None  # if the sweep itself gives it
    timeout_s: float | None
    method: Method | None
    channels: int  # as `Point` has it


class _Scenarios:
    """Draws a drop once for the points in a row that differ only in targets and settings."""

    def __init__(self) -> None:
        self._last: dict[tuple[int, int], Scenario] = {}

    def of(self, run: Run) -> Scenario:
        if (key := (run.drop, run.channels)) in self._last and run.stored is None:
            return retargeted(self._last[key], run.file)
        self._last.clear()  # so that two large networks are never held
        file = run.file.model_copy(update={"seed": run.drop})
        self._last[key] = build_scenario(file, stored=run.stored)
        return self._last[key]


def measure_all(runs: list[Run]) -> list[Measures]:
    """Small problems of least power wait, to be solved in step. Any other is not kept."""
    scenarios = _Scenarios()
    rows = [_guarded(_begun, run, scenarios) for run in runs]
    waiting = {index: row for index, row in enumerate(rows) if isinstance(row, Question)}
    finished: dict[int, Measures] = {}
    for tol in {question.settings["tol"] for question in waiting.values()}:
        alike = {index: each for index, each in waiting.items() if each.settings["tol"] == tol}
        found = batch.optima([question.served for question in alike.values()], tol)
        for (index, question), free in zip(alike.items(), found, strict=True):
            finished[index] = _guarded(_finished, question, free)
    return [finished[index] if isinstance(row, Question) else row for index, row in enumerate(rows)]


def _guarded(work: Callable[..., Value], *arguments: object) -> Value | Measures:
    try:
        return work(*arguments)
    except (Exception, SystemExit) as error:  # one bad drop must not cost the others
        return failed(error)


def _begun(run: Run, scenarios: _Scenarios) -> Measures | Question:
    scenario = scenarios.of(run)
    if run.method and not run.method.is_ours:
        return _measures(designed(scenario, run.method), run.using)
    if run.using == "simulate":
        return _measures(_simulated(scenario, run), run.using)
    question, settings = Question.of(scenario, run.source, run.tol), scenario.settings
    is_plain = settings.objective == "min-power" and settings.association == "given"
    if is_plain and batch.is_small(question.served):
        return question
    result = solve(question.served, **question.settings, conflict=False)
    return _measures(question.outcome(result), run.using)


def _finished(question: Question, free: batch.Optimum | None) -> Measures:
    tol, admit = question.settings["tol"], question.settings["admit"]
    result = least_power(question.served, free, tol, admit=admit, conflict=False)
    return _measures(question.outcome(result), "solve")


def failed(error: BaseException) -> Measures:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return {"status": "failed", "reason": f"{kind}{error}"}


def _simulated(scenario: Scenario, run: Run) -> Outcome:
    # Here, so that workers that only solve start sooner.
    from testbed.deploy.plan import check_network
    from testbed.runners.simulator import DEFAULT_TIMEOUT_S, Simulation

    check_network(scenario)
    usual_s = scenario.timeline.end_s + DEFAULT_TIMEOUT_S
    return Simulation(scenario, run.drop).run(usual_s if run.timeout_s is None else run.timeout_s)


def _measures(outcome: Outcome, using: Using) -> Measures:
    result, present = outcome.result, outcome.present
    is_answered = result.status in ANSWERED
    # Max-min always has an answer, even where that misses every target.
    objective = outcome.settings["objective"]
    is_max_min = objective == "max-min" if using == "solve" else result.margin_bound_db is not None
    is_short = is_max_min and (result.target_margin_db or 0) < 0
    served = result.power_w > 0 if objective == "sum-rate" else result.admitted
    measures: Measures = {
        "status": result.status,
        "target_margin_db": result.target_margin_db,
        "users": len(result.admitted) if present is None else int(present.sum()),
        "users_served": int(served.sum()) if is_answered and not is_short else 0,
        "reason": outcome.reason,
    }
    if is_answered:
        measures |= {"total_power_w": result.total_power_w, "lower_bound_w": result.lower_bound_w}
        rates = np.log1p(from_db(result.sinr_db[result.admitted])) / np.log(2)
        weights = outcome.problem.rate_weights
        measures[SUM_RATE] = float(
            rates.sum() if weights is None else rates @ weights[result.admitted]
        )
    if using == "simulate":  # a solve's time would differ from run to run
        measures["elapsed_s"] = outcome.elapsed_s
        measures |= {f"backhaul_{key}": count for key, count in outcome.backhaul.items()}
    return measures
