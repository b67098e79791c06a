"""Hermitian matrices as N² reals each: half the memory, and half the work in every sum.

Imaginary parts stand above the diagonal, and real parts elsewhere, as on the wire.
"""

import math
from functools import cache

import numpy as np

from cellbeam.arrays import Complexes, Floats, Mask
from cellbeam.maths.gains import BLOCK, blocked_product


@cache
def _above_diagonal(antennas: int) -> Mask:
    return np.triu(np.ones((antennas, antennas), dtype=bool), 1)


def pack(matrices: Complexes) -> Floats:
    """Hermitian matrices `[K, N, N]` as rows of real numbers `[K, N²]`."""
    size = matrices.shape[-1]
    reals = np.where(_above_diagonal(size), matrices.imag, matrices.real)
    return reals.reshape(len(matrices), size**2)


def unpack(rows: Floats) -> Complexes:
    """`[..., N, N]`, in the precision of `rows`."""
    size = math.isqrt(rows.shape[-1])
    reals, above = rows.reshape(*rows.shape[:-1], size, size), _above_diagonal(size)
    mirrored = reals.swapaxes(-1, -2)
    matrices = np.empty(reals.shape, dtype=np.result_type(reals, np.complex128))
    matrices.real = np.where(above, mirrored, reals)
    matrices.imag = reals * above - mirrored * above.T
    return matrices


def traces(rows: Floats) -> Floats:
    return np.asarray(rows[:, :: math.isqrt(rows.shape[-1]) + 1].sum(axis=1))


def beam_gains(rows: Floats, beams: Complexes) -> Floats:
    """`[K, C]`: the power through each of C matrices for one watt on each of K beams."""
    size = beams.shape[1]
    outer = pack(beams[:, :, None] * (2 * beams.conj())[:, None, :])
    outer[:, :: size + 1] /= 2  # every other entry stands for two
    is_small = len(outer) * rows.size <= BLOCK
    return np.maximum(outer @ rows.T if is_small else blocked_product(rows, outer).T, 0.0)
