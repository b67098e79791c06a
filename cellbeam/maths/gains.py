"""Sums and quadratic forms over stacks of correlation matrices, each as one real product."""

from collections.abc import Iterator

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices

_MANY_ANTENNAS = 32
# Multiplications in one product. BLAS copies the operands of a larger one, which here doubles
# the time, since each matrix is read only once.
BLOCK = 900_000
_WIDTH = 2048  # of a block, so that its share of the columns stays in the cache


def flat(matrices: Complexes) -> Floats:
    """Each matrix as a real vector. For Hermitian matrices, the dot product is `tr(A B)`."""
    rows = matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)
    is_packed = rows.strides[-1] == rows.itemsize  # as in a view of some users, which needs no copy
    return (rows if is_packed else np.ascontiguousarray(rows)).view(np.float64)


def flat_outer(beams: Complexes) -> Floats:
    """`flat` of `w wᴴ` for each beam."""
    outer = np.multiply(beams[:, :, None], beams.conj()[:, None, :], order="C")
    return outer.view(np.float64).reshape(len(beams), 2 * beams.shape[1] ** 2)


def loaded_outer(beams: Complexes, loading: float) -> Floats:
    """`flat` of `w wᴴ + loading · I` for each beam."""
    outer = flat_outer(beams)
    outer[:, :: 2 * beams.shape[1] + 2] += loading
    return outer


def blocked_product(rows: Floats, columns: Floats) -> Floats:
    """`rows @ columns.T`, for many long rows and few columns."""
    product = np.zeros((len(rows), len(columns)))
    height = max(BLOCK // max(min(_WIDTH, rows.shape[1]) * len(columns), 1), 8)
    for left in range(0, rows.shape[1], _WIDTH):
        part = np.ascontiguousarray(columns[:, left : left + _WIDTH].T)
        for top in range(0, len(rows), height):
            product[top : top + height] += rows[top : top + height, left : left + _WIDTH] @ part
    return product


def weighted_sum(weights: Floats, matrices: Complexes) -> Complexes:
    """`Σ_u weights[u] · matrices[..., u]` for matrices `[..., U, N, N]`."""
    parts = weights @ flat(matrices)
    total = parts.view(np.complex128 if parts.itemsize == 8 else np.clongdouble)
    return total.reshape(*total.shape[:-1], *matrices.shape[-2:])


def beam_gains(matrices: Complexes, beams: Complexes) -> Floats:
    """`[U, K]`: the power through each of U matrices for one watt on each of K beams."""
    if beams.shape[1] >= _MANY_ANTENNAS and len(matrices) <= 2 * len(beams):
        # Forming each `w wᴴ` would cost more than it saves.
        gains: Floats = (beams.T.conj() * (matrices @ beams.T)).sum(axis=1).real
        return np.maximum(gains, 0.0)
    return np.maximum(flat(matrices) @ flat_outer(beams).T, 0.0)


def own_forms(matrices: Complexes, owner: Indices, beams: Complexes) -> Floats:
    """`wᴴ matrices[owner] w` for each beam."""
    if beams.shape[1] < _MANY_ANTENNAS:
        return np.asarray(np.vecdot(beams, (matrices[owner] @ beams[:, :, None])[:, :, 0]).real)
    forms = np.empty(len(beams))
    for index, own in cells(owner):
        forms[own] = np.vecdot(beams[own], beams[own] @ matrices[index].T).real
    return forms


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
