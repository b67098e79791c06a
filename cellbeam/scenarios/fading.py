"""One draw of the fading: each link becomes an instantaneous channel `h`, with `R = h hᴴ`."""

import numpy as np

from cellbeam.arrays import Complexes, Floats, from_db
from cellbeam.maths.blocks import AnyBlock, Block, ThinBlock, ToeplitzBlock
from cellbeam.maths.links import Links
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.channel_model import ChannelModel, Stations

_USERS, _PROTECTED = 0xFAD0, 0xFAD1  # apart from what else is drawn from the same seed
_WHITE = "iid", "uncorrelated"
_CHUNK_ENTRIES = 2**20


def faded(problem: Problem, model: ChannelModel, seed: int, protected_m: Floats) -> Problem:
    """A link's draw depends on neither the link floor nor the other base stations."""

    def drawn(stream: int, bs: int, block: AnyBlock, count: int, at_m: Floats | None) -> Complexes:
        rng, size = np.random.default_rng([seed, bs, stream]), block.entries.shape[-1]
        normals = rng.standard_normal((count, size + 1, 2))[block.users] @ [1, 1j] / np.sqrt(2)
        channels = _coloured(block, normals[:, 1:])
        if model.rician_k_db is not None:
            assert at_m is not None
            rays = model.rays(Stations.of(problem), bs, at_m[block.users])
            rays *= np.exp(1j * np.angle(normals[:, :1]))
            rays *= np.sqrt(block.traces() / size)[:, None]
            factor = from_db(model.rician_k_db)
            channels = (np.sqrt(factor) * rays + channels) / np.sqrt(factor + 1)
        return channels

    links, users_m = problem.links, problem.user_positions_m
    blocks = {
        bs: ThinBlock(block.users, drawn(_USERS, bs, block, links.user_count, users_m)[:, None])
        for bs, block in (links.compact if model.model in _WHITE else links.blocks).items()
    }
    fresh = Links.of_factors(links.antennas, links.user_count, blocks)
    problem = derived(problem, links=fresh, is_array=problem.is_array and not fresh.is_thin)
    if problem.R_protected is None:
        return problem
    heard, count = problem.R_protected.copy(), problem.R_protected.shape[1]
    for bs, size in enumerate(links.antennas):
        means = heard[bs, :, :size, :size]
        channels = drawn(_PROTECTED, bs, Block(np.arange(count), means), count, protected_m)
        means[:] = channels[:, :, None] * channels[:, None, :].conj()
    heard.flags.writeable = False
    return derived(problem, R_protected=heard)


def _coloured(block: AnyBlock, white: Complexes) -> Complexes:
    """`R^½ z`. The Hermitian root does not depend on which eigenvectors LAPACK picks."""
    count, size = white.shape
    if isinstance(block, ToeplitzBlock) and not block.entries[:, 1:].any():
        return np.asarray(white * np.sqrt(block.entries[:, :1].real))
    channels, step = np.empty_like(white), max(_CHUNK_ENTRIES // size**2, 1)
    for at in (slice(first, first + step) for first in range(0, count, step)):
        if isinstance(block, ThinBlock):
            vectors, roots, _ = np.linalg.svd(block.factors[at], full_matrices=False)
        else:
            values, vectors = np.linalg.eigh(block.matrices_of(at))
            roots = np.sqrt(values.clip(min=0))
        parts = np.einsum("ckr,ck->cr", vectors.conj(), white[at]) * roots
        channels[at] = np.einsum("ckr,cr->ck", vectors, parts)
    return channels
