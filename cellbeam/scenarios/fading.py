"""One draw of the fading: each link's matrix becomes `h hᴴ`, for an instantaneous channel `h`."""

import numpy as np

from cellbeam.arrays import Complexes, Floats, from_db, traces
from cellbeam.maths.blocks import AnyBlock, Block
from cellbeam.maths.links import Links
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.channel_model import ChannelModel, Stations

_USERS, _PROTECTED = 0xFAD0, 0xFAD1  # apart from what else is drawn from the same seed


def faded(problem: Problem, model: ChannelModel, seed: int, protected_m: Floats) -> Problem:
    """A link's draw depends on neither the link floor nor the other base stations."""

    def drawn(stream: int, bs: int, block: AnyBlock, count: int, at_m: Floats | None) -> Complexes:
        rng, size = np.random.default_rng([seed, bs, stream]), block.matrices.shape[-1]
        normals = rng.standard_normal((count, size + 1, 2))[block.users] @ [1, 1j] / np.sqrt(2)
        channels = _coloured(block.matrices, normals[:, 1:])
        if model.rician_k_db is not None:
            assert at_m is not None
            rays = model.rays(Stations.of(problem), bs, at_m[block.users])
            rays *= np.exp(1j * np.angle(normals[:, :1]))
            rays *= np.sqrt(traces(block.matrices) / size)[:, None]
            factor = from_db(model.rician_k_db)
            channels = (np.sqrt(factor) * rays + channels) / np.sqrt(factor + 1)
        return channels[:, :, None] * channels[:, None, :].conj()

    links, users_m = problem.links, problem.user_positions_m
    blocks = {
        bs: Block(block.users, drawn(_USERS, bs, block, links.user_count, users_m))
        for bs, block in links.blocks.items()
    }
    fresh = Links.of_blocks(links.antennas, links.user_count, blocks)
    if links.stack is not None:
        fresh = Links.of_stack(fresh.dense())
    if problem.R_protected is None:
        return derived(problem, links=fresh)
    heard, count = problem.R_protected.copy(), problem.R_protected.shape[1]
    for bs, size in enumerate(links.antennas):
        means = heard[bs, :, :size, :size]
        means[:] = drawn(_PROTECTED, bs, Block(np.arange(count), means), count, protected_m)
    heard.flags.writeable = False
    return derived(problem, links=fresh, R_protected=heard)


def _coloured(matrices: Complexes, white: Complexes) -> Complexes:
    """`R^½ z`. The Hermitian root does not depend on which eigenvectors LAPACK picks."""
    values, vectors = np.linalg.eigh(matrices)
    parts = np.einsum("ckr,ck->cr", vectors.conj(), white) * np.sqrt(values.clip(min=0))
    return np.asarray(np.einsum("ckr,cr->ck", vectors, parts))
