"""The baselines as results: their beams, with the best powers."""

import numpy as np

from cellbeam.arrays import Complexes
from cellbeam.baselines.beams import METHODS, baseline_beams
from cellbeam.certificate.usage import has_cap
from cellbeam.errors import InputError, listed
from cellbeam.evaluation.powers import with_best_powers
from cellbeam.problem import Problem, checked
from cellbeam.result import Objective, Result
from cellbeam.solver.central import check_objective, solve

BASELINES = (*METHODS, "single-cell")


def baseline(problem: Problem, method: str, objective: Objective = "min-power") -> Result:
    """Design the beams by a textbook method, and give them the best powers.

    Args:
        problem: the `Problem` to design for.
        method: "mrt", "zf", "rzf", "slnr" or "single-cell", as docs/compare.md defines them.
        objective: what the powers are chosen for, as in `solve`.

    Returns a `Result`, with `power_w [U]` in watts and `beams [U, N]`. The status is `feasible`, or
    `overloaded` if these beams cannot meet the targets. That says nothing of other beams. Raises
    `InputError`, with the reason, if the beams cannot exist.

    >>> import cellbeam
    >>> problem = cellbeam.load("hex7")
    >>> design = cellbeam.baseline(problem, "slnr")
    >>> design.status, design.total_power_w > cellbeam.solve(problem).total_power_w
    ('feasible', True)
    """
    if method not in BASELINES:
        raise InputError(f"the baseline is {method!r}; it must be one of {listed(BASELINES)}")
    problem = checked(problem)
    check_objective(problem, objective, admit=False)
    is_alone = method == "single-cell"
    beams = _single_cell_beams(problem, objective) if is_alone else baseline_beams(problem, method)
    return with_best_powers(problem, beams, objective)


def _single_cell_beams(problem: Problem, objective: Objective) -> Complexes:
    """The best beams of each cell alone, or those of least power if the objective has no best."""
    beams = np.zeros((problem.user_count, problem.antenna_count), np.complex128)
    weights = problem.rate_weights
    for bs in np.unique(problem.serving_bs):
        cell = problem.with_users(users := problem.serving_bs == bs)
        is_idle = objective == "sum-rate" and not (weights is None or weights[users].any())
        own: Objective = objective if has_cap(cell) and not is_idle else "min-power"
        beams[users] = solve(cell, objective=own, conflict=False).beams
    return beams
