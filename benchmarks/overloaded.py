"""Overloaded drops that are small enough for exhaustive search, and that search."""

from itertools import combinations, islice
from itertools import count as naturals

import numpy as np

from cellbeam.problem import Problem
from cellbeam.scenarios import layouts
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.solver.caps import any_design
from cellbeam.solver.central import solve
from cellbeam.solver.newton import Design

# Cells, and users in each.
_SHAPES = ((3, 3), (4, 2), (3, 4), (4, 3))


def overloaded_drops(count: int) -> list[Problem]:
    """The first `count` seeded drops in which not everyone can be served.

    Each has 3 or 4 cells, 8 to 12 users, 4 antennas and a common target of 5 to 15 dB.
    """
    drops = map(_drop, naturals())
    return list(islice((drop for drop in drops if not _servable(drop)), count))


def most_servable(problem: Problem) -> int:
    """The size of the largest set of users that can be served together."""
    clashes: list[set[int]] = []
    for size in range(problem.user_count, 0, -1):
        for users in combinations(range(problem.user_count), size):
            # A set that holds a proven conflict needs no solve of its own.
            if any(clash.issubset(users) for clash in clashes):
                continue
            result = solve(problem.with_users(np.array(users)))
            if result.status in ("optimal", "feasible"):
                return size
            if result.status == "infeasible":
                clashes.append({users[place] for place in result.conflict_users})
    return 0


def _drop(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    cells, users_per_cell = _SHAPES[seed % len(_SHAPES)]
    stations_m = layouts.square() if cells == 4 else layouts.hexagonal(cells)
    users_m, serving_bs = layouts.drop_users(stations_m, users_per_cell, rng)
    return Problem(
        ChannelModel(antennas=4).correlations(stations_m, users_m),
        serving_bs,
        rng.uniform(5, 15),
        1e-12,
        bs_positions_m=stations_m,
        user_positions_m=users_m,
    )


def _servable(problem: Problem) -> bool:
    return isinstance(any_design(problem), Design)
