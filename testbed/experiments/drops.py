"""Random networks with the paper's settings."""

from collections.abc import Iterator, Sequence

import numpy as np

from cellbeam.problem import Problem
from cellbeam.result import Result
from cellbeam.scenarios import layouts
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.solver.central import solve

PAPER_TARGET_DB = -10.0
_NOISE_W = 1e-12


def drops(
    seed: Sequence[int],
    cells: int,
    users_per_cell: int,
    target_db: float = PAPER_TARGET_DB,
    antennas: int = 4,
) -> Iterator[Problem]:
    """An endless series. Two cells make a pair, four a square, and seven a hexagonal grid."""
    stations_m = {2: layouts.pair(), 4: layouts.square(), 7: layouts.hexagonal(7)}[cells]
    rng, model = (
        np.random.default_rng([*seed, cells, users_per_cell]),
        ChannelModel(antennas=antennas),
    )
    while True:
        users_m, serving_bs = layouts.drop_users(stations_m, users_per_cell, rng)
        yield Problem(model.correlations(stations_m, users_m), serving_bs, target_db, _NOISE_W)


def first_feasible(problems: Iterator[Problem]) -> tuple[Problem, Result]:
    """The next problem that has an optimum, with that optimum."""
    solved = ((problem, solve(problem)) for problem in problems)
    return next(pair for pair in solved if pair[1].status == "optimal")
