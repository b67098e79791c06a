"""The largest weighted sum rate that a local search finds within the limits."""

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats
from cellbeam.problem import Problem
from cellbeam.solver.loads import bounds_w, loaded
from cellbeam.solver.sum_rate_model import RateModel
from cellbeam.solver.sum_rate_powers import first_designs, with_best_powers


def best_powers(problem: Problem, beams: Complexes) -> Floats:
    """`[U]`: the best powers found for these unit beams `[U, N]`. Raises InputError."""
    model = RateModel(problem)
    found = with_best_powers(model, first_designs(model, beams[None]))
    return _trimmed(problem, beams, found.power_w[found.rates.argmax()])


def _trimmed(problem: Problem, beams: Complexes, power_w: Floats) -> Floats:
    """Short of every limit by enough that it holds in whatever order its sum is taken."""
    limits = loaded(problem, beams, bounds_w(problem))
    fullest = (limits.use_w(power_w) / limits.bounds_w).max()
    return np.asarray(power_w / max(fullest * (1 + 4 * EPSILON * len(power_w)), 1.0))
