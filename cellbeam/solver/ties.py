"""Breaks ties between beams, for the search over prices.

Where a user's two best beams tie, as diagonal or real matrices make likely, powers jump as a price
crosses the tie, and neither beam may fit the caps. A slight random tilt of each user's own link
turns the jump into a smooth turn through blends of the two.
"""

import numpy as np

from cellbeam.arrays import adjoint
from cellbeam.problem import Problem, derived


def tilted(problem: Problem, tilt: float) -> Problem:
    """Own links only weaken, by a share of `tilt` at most, so any design for it suits `problem`."""
    if not tilt:
        return problem
    links, rng, tilted_signals = problem.links, np.random.default_rng(0), []
    for *_, signals in links.groups(problem.serving_bs):
        probes = rng.normal(size=(*signals.shape[:2], 2)).view(np.complex128)
        echoes = signals @ probes
        favoured = echoes @ adjoint(echoes) / (adjoint(probes) @ echoes).real
        tilted_signals.append((1 - tilt) * signals + tilt * favoured)
    return derived(problem, links=links.with_signals(problem.serving_bs, tilted_signals))
