"""Breaks ties between beams, for the search over prices.

Where a user's two best beams tie, as diagonal or real matrices make likely, powers jump as a price
crosses the tie, and neither beam may fit the caps. A slight random tilt of each user's own link
turns the jump into a smooth turn through blends of the two.
"""

import numpy as np

from cellbeam.arrays import Complexes, adjoint
from cellbeam.problem import Problem, derived


def tilted(problem: Problem, tilt: float, beams: Complexes | None = None) -> Problem:
    """Own links only weaken, by a share of `tilt` at most, so any design for it suits `problem`.

    Any `beams` lose nothing. At a tilt of 1 own links have rank one, which leaves no ties at all.
    """
    if not tilt:
        return problem
    links, rng, tilted_signals = problem.links, np.random.default_rng(0), []
    for users, *_, signals in links.groups(problem.serving_bs):
        probes = rng.normal(size=(*signals.shape[:2], 2)).view(np.complex128)
        if beams is not None:
            probes = beams[users, : signals.shape[-1], None]
        echoes = signals @ probes
        favoured = echoes @ adjoint(echoes) / (adjoint(probes) @ echoes).real
        tilted_signals.append((1 - tilt) * signals + tilt * favoured)
    return derived(problem, links=links.with_signals(problem.serving_bs, tilted_signals))


def nudged(beams: Complexes, size: float, seed: int) -> Complexes:
    """A search that starts at an eigenvector, or at a real beam, might never leave it."""
    noise = np.random.default_rng(seed).normal(size=(*beams.shape, 2)).view(np.complex128)
    return np.asarray(beams + size / np.sqrt(2 * beams.shape[1]) * noise[:, :, 0])
