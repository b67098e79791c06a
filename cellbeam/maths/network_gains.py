"""What a watt on each beam delivers to each user of a network."""

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices
from cellbeam.maths import low_rank
from cellbeam.maths.blocks import AnyBlock, ThinBlock
from cellbeam.maths.gains import BLOCK, cells, even_cell_size, flat, loaded_outer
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

    With `loading`, each entry gains that multiple of the trace of its link. If the links are held
    as factors, it is each amplitude that gains that multiple of the trace's root, since rounding
    then acts on amplitudes. The result is sparse where that pays.
    """
    count, antennas = beams.shape
    size = 0 if links.stack is None or extended else even_cell_size(serving_bs, len(links.stack))
    if links.stack is not None and 0 < 2 * size * count * antennas**2 <= BLOCK:
        outer = loaded_outer(beams, loading).reshape(len(links.stack), size, -1)
        by_beam = (outer @ flat(links.stack).swapaxes(1, 2)).reshape(count, count)
        return np.maximum(by_beam, 0.0, out=by_beam).T
    everyone = np.arange(count)  # made once, since each slice keeps all of it alive
    members = [(bs, everyone[users]) for bs, users in cells(serving_bs)]
    blocks = links.blocks if extended else links.compact
    gains_of = _thin_gains if links.is_thin else _matrix_gains
    parts = (
        (own, block.users, gains_of(block, beams[own, : links.antennas[bs]], loading, extended))
        for bs, own in members
        if (block := blocks.get(bs))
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


def amplitude_blur(gains: Floats, link_gains: Floats, share: float) -> Floats:
    """How much gains grow if their amplitudes do, by `share` of the most that a link passes."""
    errors = share * np.sqrt(link_gains)
    return np.asarray(errors * (2 * np.sqrt(gains) + errors))


def _thin_gains(block: AnyBlock, beams: Complexes, loading: float, extended: bool) -> Floats:
    assert isinstance(block, ThinBlock)
    exact: Complexes = beams.astype(np.clongdouble) if extended else beams
    gains = low_rank.beam_gains(block.factors, exact, 0.0).astype(np.float64, copy=False)
    return gains + amplitude_blur(gains, block.traces(), loading)


def _matrix_gains(block: AnyBlock, beams: Complexes, loading: float, extended: bool) -> Floats:
    if not extended:
        return block.beam_gains(beams, loading)
    columns = beams.T.astype(np.clongdouble)
    gains = (columns.conj() * (block.matrices @ columns)).sum(axis=1).real.astype(np.float64)
    return np.asarray(np.maximum(gains, 0.0).T + loading * block.traces())
