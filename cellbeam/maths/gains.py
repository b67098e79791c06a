"""Sums and quadratic forms over stacks of correlation matrices, each as one real product."""

from collections.abc import Iterator

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices

# Multiplications in one product. BLAS copies the operands of a larger one, which here doubles
# the time, since each matrix is read only once.
_BLOCK = 500_000


def flat(matrices: Complexes) -> Floats:
    """Each matrix as a real vector. For Hermitian matrices, the dot product is `tr(A B)`."""
    contiguous = np.ascontiguousarray(matrices)
    return contiguous.view(np.float64).reshape(*matrices.shape[:-2], 2 * matrices.shape[-1] ** 2)


def flat_outer(beams: Complexes) -> Floats:
    """`flat` of `w wᴴ` for each beam."""
    outer = np.multiply(beams[:, :, None], beams.conj()[:, None, :], order="C")
    return outer.view(np.float64).reshape(len(beams), 2 * beams.shape[1] ** 2)


def weighted_sum(weights: Floats, matrices: Complexes) -> Complexes:
    """`Σ_u weights[u] · matrices[..., u]` for matrices `[..., U, N, N]`."""
    total = (weights @ flat(matrices)).view(np.complex128)
    return total.reshape(*total.shape[:-1], *matrices.shape[-2:])


def beam_gains(matrices: Complexes, beams: Complexes) -> Floats:
    """`[U, K]`: the power through each of U matrices for one watt on each of K beams."""
    return np.maximum(flat(matrices) @ flat_outer(beams).T, 0.0)


def network_gains(
    correlations: Complexes, serving_bs: Indices, beams: Complexes, loading: float = 0.0
) -> Floats:
    """`[U, U]`: entry `[u, v]` is the power at user u for one watt on user v's beam.

    With `loading`, each entry gains that multiple of the trace of its link.
    """
    count, antennas = beams.shape
    outer, links = flat_outer(beams), flat(correlations)
    outer[:, :: 2 * antennas + 2] += loading
    if (size := even_cell_size(serving_bs, len(links))) and size * outer.size <= _BLOCK:
        by_beam = (outer.reshape(len(links), size, -1) @ links.swapaxes(1, 2)).reshape(count, count)
        return np.maximum(by_beam, 0.0, out=by_beam).T
    by_beam = np.empty((count, count))
    for bs, users in cells(serving_bs):
        columns = np.ascontiguousarray(outer[users].T)
        height = max(_BLOCK // columns.size, 8)
        for top in range(0, count, height):
            by_beam[users, top : top + height] = (links[bs, top : top + height] @ columns).T
    return np.maximum(by_beam, 0.0, out=by_beam).T


def own_links(correlations: Complexes, serving_bs: Indices) -> Complexes:
    """`B_u`: each user's matrix from its serving BS."""
    return correlations[serving_bs, np.arange(len(serving_bs))]


def even_cell_size(serving_bs: Indices, bs_count: int) -> int:
    """The users in each cell, if all have as many and they come cell by cell; otherwise 0."""
    size = len(serving_bs) // bs_count
    return size if size and (serving_bs == np.arange(len(serving_bs)) // size).all() else 0


def cells(serving_bs: Indices) -> Iterator[tuple[int, slice | Indices]]:
    """Each BS that has users, and an index of them: a slice where possible, which is faster."""
    members: dict[int, list[int]] = {}
    for user, bs in enumerate(serving_bs.tolist()):
        members.setdefault(bs, []).append(user)
    for bs, users in members.items():
        adjacent = users[-1] - users[0] + 1 == len(users)
        yield bs, slice(users[0], users[-1] + 1) if adjacent else np.array(users)
