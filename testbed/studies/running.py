"""One run of a sweep. It carries all that it needs, so a worker reads no file."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cellbeam.arrays import from_db
from cellbeam.errors import InputError
from cellbeam.problem import Problem
from cellbeam.scenarios.scenario import Scenario, build_scenario
from cellbeam.scenarios.schema import ScenarioFile
from testbed.judging.outcome import Outcome
from testbed.runners.central import solved
from testbed.studies.designing import designed
from testbed.studies.methods import Method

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
    method: Method | None = None


def measure(run: Run) -> Measures:
    try:
        scenario = build_scenario(run.file.model_copy(update={"seed": run.drop}), stored=run.stored)
        if run.method and not run.method.is_ours:
            return _measures(designed(scenario, run.method), run.using)
        if run.using == "solve":
            return _measures(solved(scenario, run.source, run.tol, conflict=False), run.using)
        return _measures(_simulated(scenario, run), run.using)
    except (Exception, SystemExit) as error:  # one bad drop must not cost the others
        return failed(error)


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
