"""What a watt on each beam delivers to each user of a network."""

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, traces
from cellbeam.maths import low_rank
from cellbeam.maths.gains import BLOCK, blocked_product, cells, even_cell_size, flat, flat_outer
from cellbeam.maths.links import Links
from cellbeam.maths.sparse import Matrix, sparse_rows

_MIN_USERS_FOR_SPARSE = 400


def network_gains(
    links: Links,
    serving_bs: Indices,
    beams: Complexes,
    loading: float = 0.0,
    *,
    extended: bool = False,
) -> Matrix:
    """`[U, U]`: entry `[u, v]` is the power at user u for one watt on user v's beam.

    With `loading`, each entry gains that multiple of the trace of its link. The result is sparse
    where that pays.
    """
    count, antennas = beams.shape
    size = 0 if links.stack is None or extended else even_cell_size(serving_bs, len(links.stack))
    if links.stack is not None and 0 < 2 * size * count * antennas**2 <= BLOCK:
        outer = _loaded_outer(beams, loading).reshape(len(links.stack), size, -1)
        by_beam = (outer @ flat(links.stack).swapaxes(1, 2)).reshape(count, count)
        return np.maximum(by_beam, 0.0, out=by_beam).T
    members = [(bs, np.arange(count)[users]) for bs, users in cells(serving_bs)]
    factors = {} if extended else links.factors
    gains_of = low_rank.beam_gains if factors else _extended_gains if extended else _plain_gains
    parts = (
        (
            own,
            block.users,
            gains_of(factors.get(bs, block.matrices), beams[own, : links.antennas[bs]], loading),
        )
        for bs, own in members
        if (block := links.blocks.get(bs))
    )
    entries = sum(
        len(own) * len(links.blocks[bs].users) for bs, own in members if bs in links.blocks
    )
    if count >= _MIN_USERS_FOR_SPARSE and 4 * entries < count**2:
        return sparse_rows(parts, count).T
    by_beam = np.zeros((count, count))
    for own, reached, gains in parts:
        by_beam[own if len(reached) == count else np.ix_(own, reached)] = gains
    return by_beam.T


def _loaded_outer(beams: Complexes, loading: float) -> Floats:
    outer = flat_outer(beams)
    outer[:, :: 2 * beams.shape[1] + 2] += loading
    return outer


def _plain_gains(matrices: Complexes, beams: Complexes, loading: float) -> Floats:
    gains = blocked_product(flat(matrices), _loaded_outer(beams, loading))
    return np.maximum(gains, 0.0, out=gains).T


def _extended_gains(matrices: Complexes, beams: Complexes, loading: float) -> Floats:
    columns = beams.T.astype(np.clongdouble)
    gains = (columns.conj() * (matrices @ columns)).sum(axis=1).real.astype(np.float64)
    return np.asarray(np.maximum(gains, 0.0).T + loading * traces(matrices))
