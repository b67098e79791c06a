"""Small networks whose every association can be tried."""

import itertools

import numpy as np

from cellbeam import Problem, load, solve
from cellbeam.problem import derived
from tests.helpers.networks import correlations


def small_network(seed, *, unequal=False, restricted=False, caps_w=None, **limits):
    """Two or three BSs and up to four users, who start anywhere. Some links are missing."""
    rng = np.random.default_rng([seed, unequal, restricted])
    cells, users = rng.integers(2, 4), rng.integers(2, 5)
    antennas = rng.integers(1, 5, cells) if unequal else np.full(cells, rng.integers(1, 5))
    serving_bs, rank = rng.integers(cells, size=users), rng.integers(1, 4)
    is_own = np.arange(cells)[:, None] == serving_bs
    links = {
        (bs, user): correlations(rng, (), antennas[bs], rank) * 10 ** rng.uniform(-1.5, 0)
        for bs, user in np.argwhere(is_own | (rng.random(is_own.shape) < 0.85)).tolist()
    }
    allowed_bs = is_own | (rng.random(is_own.shape) < 0.5) if restricted else None
    levels = rng.uniform(-6, 6, users), 10 ** rng.uniform(-1, 0, users), caps_w
    return Problem.from_links(
        links, serving_bs, *levels, bs_antennas=antennas, allowed_bs=allowed_bs, **limits
    )


def every_answer(problem, **options):
    """The result for each association that the links and `allowed_bs` permit."""
    links, allowed = problem.to_links(), problem.allowed_bs
    servers = [
        [bs for bs, to in links if to == user and (allowed is None or allowed[bs, user])]
        for user in range(problem.user_count)
    ]
    for serving_bs in itertools.product(*servers):
        other = problem.with_targets(problem.sinr_target_db)
        other.serving_bs = np.array(serving_bs)
        yield solve(other, conflict=False, **options)


def least_power_w(problem):
    """By exhaustive search; inf if no association is feasible."""
    served = (each for each in every_answer(problem) if each.status in ("optimal", "feasible"))
    return min((each.total_power_w for each in served), default=np.inf)


def agrees_with_search(problem):
    result, least_w = solve(problem, association="best"), least_power_w(problem)
    if np.isinf(least_w):
        return result.status == "infeasible"
    return result.status == "optimal" and abs(result.total_power_w / least_w - 1) < 1e-7


def swapped(**changes):
    """`pair`, with a user of each cell given to the other."""
    problem = load("pair").with_targets(-6)
    serving_bs = problem.serving_bs.copy()
    serving_bs[[0, -1]] = serving_bs[[-1, 0]]
    return derived(problem, serving_bs=serving_bs, **changes)
