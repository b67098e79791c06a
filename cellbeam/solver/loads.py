"""All limits as one list: the M caps, and then the L rows of `problem.constraints`.

The solver's prices `[M + L]` are what it charges: 1 + ν for a cap, and ν for any other limit.
"""

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.certificate.rounding import blur
from cellbeam.engine.constraints import Constraints
from cellbeam.problem import Problem


def bounds_w(problem: Problem) -> Floats:
    caps_w = problem.max_power_w
    caps_w = np.full(problem.bs_count, np.inf) if caps_w is None else caps_w
    return np.concatenate([caps_w, problem.constraints.bounds_w])


def least_prices(problem: Problem) -> Floats:
    """Those of limits that do not bind."""
    prices = np.zeros(problem.bs_count + len(problem.constraints))
    prices[: problem.bs_count] = 1.0
    return prices


def loaded(problem: Problem, beams: Complexes, bounds_w: Floats) -> Constraints:
    """The limits as these beams load them, with rounding counted against the beams."""
    caps = Constraints.caps(problem.serving_bs, bounds_w[: problem.bs_count])
    if not problem.constraints:
        return caps
    rows, users, loads = problem.constraints.entries(problem.serving_bs, beams)
    return caps.and_also(bounds_w[problem.bs_count :], rows, users, loads + blur(problem))
