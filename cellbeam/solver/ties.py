"""Breaks ties between beams, for the search over prices.

Where a user's two best beams tie, as diagonal or real matrices make likely, powers jump as a price
crosses the tie, and neither beam may fit the caps. A slight random tilt of each user's own link
turns the jump into a smooth turn through blends of the two.
"""

import numpy as np

from cellbeam.arrays import adjoint
from cellbeam.maths.gains import own_links
from cellbeam.problem import Problem, derived


def tilted(problem: Problem, tilt: float) -> Problem:
    """Own links only weaken, by a share of `tilt` at most, so any design for it suits `problem`."""
    if not tilt:
        return problem
    signals = own_links(problem.R, problem.serving_bs)
    probes = np.random.default_rng(0).normal(size=(*signals.shape[:2], 2)).view(np.complex128)
    echoes = signals @ probes
    favoured = echoes @ adjoint(echoes) / (adjoint(probes) @ echoes).real
    links, users = problem.R.copy(), np.arange(problem.user_count)
    links[problem.serving_bs, users] = (1 - tilt) * signals + tilt * favoured
    return derived(problem, R=links)
