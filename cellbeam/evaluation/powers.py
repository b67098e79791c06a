"""The best powers for beams that are given."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cellbeam.arrays import Complexes, Floats, from_db, to_db
from cellbeam.certificate.bounds import CAP_SLACK
from cellbeam.certificate.rounding import cautious_gains, needed_power
from cellbeam.certificate.usage import limit_uses
from cellbeam.engine.constraints import Constraints
from cellbeam.evaluation.design import unit_beams
from cellbeam.maths.coupling import SMALLEST_GAIN, Coupling, sinr
from cellbeam.maths.network_gains import network_gains
from cellbeam.problem import Problem, checked
from cellbeam.result import Objective, Result, Status
from cellbeam.solver import loads, sum_rate
from cellbeam.solver.central import check_objective

_TOL = 1e-8
_WIDEST_MARGIN_DB = 500.0
_BISECTIONS = 44  # which leave 6e-11 dB
_ROOM = 1 + 1e-12  # so that a sum keeps to its limit in whatever order it is taken


def with_best_powers(
    problem: Problem, beams: ArrayLike, objective: Objective = "min-power"
) -> Result:
    """Give beams of your own the best powers within the limits.

    Args:
        problem: the `Problem` that they are for.
        beams: `[U, N]`, complex. Only their directions count.
        objective: what the powers are chosen for, as in `solve`.

    Returns a `Result`. Other beams may do better, so the status is `feasible` and never `optimal`.
    If with "min-power" no powers meet the targets, it is `overloaded`, all powers are zero, and
    `Result.target_margin_db` says how far these beams fall short. Raises `InputError`.

    >>> import numpy as np
    >>> import cellbeam
    >>> problem = cellbeam.Problem([[np.eye(2)]], serving_bs=[0], sinr_target_db=10, noise_w=1e-3)
    >>> design = cellbeam.with_best_powers(problem, [[1, 1j]])
    >>> design.status, round(design.total_power_w, 6)
    ('feasible', 0.01)
    """
    problem = checked(problem)
    check_objective(problem, objective, admit=False)
    directions, _ = unit_beams(problem, beams)
    if objective == "sum-rate":
        result = _result(problem, "feasible", directions, sum_rate.best_powers(problem, directions))
        rates = np.log1p(from_db(result.sinr_db)) / math.log(2)
        weights = 1.0 if problem.rate_weights is None else problem.rate_weights
        return replace(result, sum_rate_bps_hz=float((weights * rates).sum()))
    if objective == "max-min":
        margin_db, fairest_w = _fairest(problem, directions)
        return _result(problem, "feasible", directions, fairest_w, margin_db)
    if (least_w := least_powers(problem, directions, CAP_SLACK)) is not None:
        return _result(problem, "feasible", directions, least_w)
    margin_db = min(_fairest(problem, directions)[0], 0.0)
    return _result(problem, "overloaded", directions, np.zeros(len(directions)), margin_db)


def least_powers(problem: Problem, beams: Complexes, slack: float) -> Floats | None:
    """Those that meet the targets within the limits, if any do so to within the share `slack`."""
    _, needed_w = needed_power(problem, beams, _TOL)
    if needed_w is None:
        return None
    fill = _fill(loads.loaded(problem, beams, loads.bounds_w(problem)), needed_w)
    return needed_w / max(fill, 1.0) if fill <= 1 + slack else None


def _fill(limits: Constraints, power_w: Floats) -> float:
    """The share of the fullest limit that is used."""
    return float((limits.use_w(power_w) / limits.bounds_w).max()) * _ROOM


def _fairest(problem: Problem, beams: Complexes) -> tuple[float, Floats]:
    """The largest common margin, and the least powers that give it.

    Those powers all rise with the margin, so bisection finds it whichever limit binds, and also
    where interference alone sets it.
    """
    gains, best_w = cautious_gains(problem, beams, extended=True), None
    law = Coupling.of(gains, problem.sinr_target, problem.noise_w)
    limits = loads.loaded(problem, beams, loads.bounds_w(problem))
    low_db, high_db = -_WIDEST_MARGIN_DB, _WIDEST_MARGIN_DB
    for _ in range(_BISECTIONS if gains.diagonal().min() >= SMALLEST_GAIN else 0):
        middle_db = (low_db + high_db) / 2
        share = 10 ** (middle_db / 10)
        power_w = Coupling(law.matrix * share, law.offset * share).fixed_point(best_w)
        if power_w is not None and _fill(limits, power_w) <= 1:
            low_db, best_w = middle_db, power_w
        else:
            high_db = middle_db
    return (-math.inf, np.zeros(len(beams))) if best_w is None else (low_db, best_w)


def sinr_of(problem: Problem, beams: Complexes, power_w: Floats) -> Floats:
    """In extended precision, since a deep null is only known to that of the link it cancels."""
    gains = network_gains(problem.links, problem.serving_bs, beams, extended=True)
    return sinr(gains, power_w, problem.noise_w)


def _result(
    problem: Problem,
    status: Status,
    beams: Complexes,
    power_w: Floats,
    margin_db: float | None = None,
) -> Result:
    is_silent = ~beams.any(axis=1)
    beams, power_w = beams.copy(), np.where(is_silent, 0.0, power_w)
    beams[is_silent, 0] = 1.0
    return Result(
        status=status,
        lower_bound_w=0.0,
        power_w=power_w,
        beams=beams,
        duals=np.zeros(problem.user_count),
        sinr_db=to_db(sinr_of(problem, beams, power_w)),
        serving_bs=problem.serving_bs,
        admitted=np.ones(problem.user_count, dtype=bool),
        target_margin_db=margin_db,
        limits=limit_uses(problem, beams, power_w, np.ones(problem.bs_count), None),
    )
