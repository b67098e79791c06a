"""Admission when the association is free: move users before leaving any out."""

import numpy as np

from cellbeam.arrays import Indices, Mask
from cellbeam.problem import Problem
from cellbeam.solver import roaming
from cellbeam.solver.admission import admitted_users
from cellbeam.solver.association import servable
from cellbeam.solver.caps import any_design
from cellbeam.solver.loads import least_prices
from cellbeam.solver.moves import effort
from cellbeam.solver.newton import Conflict
from cellbeam.solver.offers import served_by
from cellbeam.solver.progress import Progress, silent

_TRIALS = 12  # for each user who is left out


def housed_users(problem: Problem, progress: Progress) -> tuple[Mask, Indices]:
    """Users who can be served together, no fewer than as given, and each one's BS."""
    admitted, serving_bs = admitted_users(problem, progress), problem.serving_bs.copy()
    if admitted.all():
        return admitted, serving_bs
    if roaming.has_limits(problem):
        spread = roaming.hardest(problem, min(effort(problem), _TRIALS)).problem
    else:
        spread = roaming.least_entangled(problem)
    if (others := admitted_users(spread, progress)).sum() > admitted.sum():
        admitted, serving_bs = others, spread.serving_bs.copy()
    for user in np.flatnonzero(~admitted)[: effort(problem)].tolist():
        progress(f"admission: {admitted.sum()} users fit; trying to move others for user {user}")
        more = admitted | (np.arange(len(admitted)) == user)
        if (found := rehoused(served_by(problem, serving_bs).with_users(more))) is not None:
            admitted, serving_bs[more] = more, found.serving_bs
    return admitted, serving_bs


def rehoused(problem: Problem) -> Problem | None:
    """With an association that can serve everyone, if a short search finds one."""
    free = roaming.cheapest(problem, least_prices(problem), step_tol=1e-2)
    if isinstance(free, Conflict):
        return None
    found = servable(problem, min(effort(problem), _TRIALS), silent, free.problem)
    return None if isinstance(found, Conflict) or isinstance(any_design(found), Conflict) else found
