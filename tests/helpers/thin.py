"""Problems with thin links, and their twins with whole matrices."""

import numpy as np

from cellbeam import Problem
from cellbeam.maths.blocks import ThinBlock
from cellbeam.maths.links import Links
from cellbeam.problem import derived


def channels(seed, cells, users_per_cell, antennas, rank, cross_db=-12.0):
    """Factors `[M, U, N, r]` whose gains spread over 20 dB, and each user's BS."""
    rng, serving_bs = np.random.default_rng(seed), np.repeat(np.arange(cells), users_per_cell)
    gains_db = rng.uniform(-20, 0, (cells, len(serving_bs)))
    gains_db += cross_db * (serving_bs != np.arange(cells)[:, None])
    normals = rng.normal(size=(*gains_db.shape, antennas, rank, 2)) @ [1, 1j]
    return normals * 10 ** (gains_db[:, :, None, None] / 20), serving_bs


def matrices(factors):
    return np.einsum("...ir,...jr->...ij", factors, factors.conj())


def twins(factors, serving_bs, sinr_target_db=3.0, noise_w=1.0, **more):
    thin = Problem.from_channels(factors, serving_bs, sinr_target_db, noise_w, **more)
    assert thin.links.is_thin
    return thin, held_whole(Problem(matrices(factors), serving_bs, sinr_target_db, noise_w, **more))


def held_whole(problem):
    """The same problem, with no search for a quicker form of its matrices."""
    links = problem.links.as_matrices()
    vars(links).update(thin={}, compact=links.blocks)
    return derived(problem, links=links)


def held_thin(problem):
    """The same problem as factors, however high their rank."""
    links, blocks = problem.links, {}
    for bs, block in links.blocks.items():
        gains, modes = np.linalg.eigh(block.matrices)
        gains[gains < 2e-16 * gains[:, -1:]] = 0.0
        factors = (modes * np.sqrt(gains)[:, None, :])[:, :, gains.any(axis=0)]
        blocks[bs] = ThinBlock.of(block.users, factors[:, :, ::-1])
    return derived(problem, links=Links(links.antennas, links.user_count, blocks))
