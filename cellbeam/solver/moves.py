"""A local search over associations, for when limits bind and the best is NP-hard to find.

Taking every best offer can then cycle, so a set of moves is kept only if it helps.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.problem import Problem
from cellbeam.solver.offers import better_offers, with_moves

_WORK = 6000  # trials times users, so that a large network gets fewer
_LEAST_TRIALS, _MOST_TRIALS = 8, 150

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Trial(Generic[Answer]):
    """One association, solved."""

    problem: Problem
    cost: float
    duals: Floats
    prices: Floats
    answer: Answer


def effort(problem: Problem) -> int:
    """How many associations a search may solve."""
    return min(max(_WORK // problem.user_count, _LEAST_TRIALS), _MOST_TRIALS)


def improved(
    best: Trial[Answer],
    solved: Callable[[Problem], Trial[Answer] | None],
    trials: int,
    least_gain: float,
    enough: float = -math.inf,
) -> Trial[Answer]:
    """Stops when no offer lowers the cost by a share `least_gain`, or at a cost of `enough`."""
    tried = {best.problem.serving_bs.tobytes()}
    while best.cost > enough:
        for problem in _neighbours(best):
            if len(tried) > trials:
                return best
            if (key := problem.serving_bs.tobytes()) not in tried:
                tried.add(key)
                if (trial := solved(problem)) and trial.cost < best.cost * (1 - least_gain):
                    best = trial
                    break
        else:
            break
    return best


def _neighbours(trial: Trial[Answer]) -> Iterator[Problem]:
    """The most promising moves, ever fewer of them, and then each move alone."""
    problem = trial.problem
    offers = better_offers(problem, trial.duals, trial.prices)
    promise = offers.saving * (trial.duals * problem.noise_w)[offers.user]
    best = offers.best[np.argsort(-promise[offers.best], kind="stable")]
    while len(best) > 1:
        yield with_moves(problem, offers, best)
        best = best[: len(best) // 3]
    for place in np.argsort(-promise, kind="stable"):
        yield with_moves(problem, offers, place[None])
