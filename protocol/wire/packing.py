"""Matrices and beams as raw little-endian doubles."""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from cellbeam.arrays import Complexes, Mask
from cellbeam.maths.correlation import MatrixError, cleaned
from protocol.wire.errors import PeerError


@cache
def _above_diagonal(antennas: int) -> Mask:
    return np.triu(np.ones((antennas, antennas), dtype=bool), 1)


def pack_matrices(matrices: Complexes) -> list[bytes]:
    """Each Hermitian matrix as N² reals: imaginary parts above the diagonal, real elsewhere."""
    reals = np.where(_above_diagonal(matrices.shape[-1]), matrices.imag, matrices.real)
    return [matrix.tobytes() for matrix in reals.astype("<f8")]


def unpack_matrices(packed: Sequence[bytes], antennas: int) -> Complexes:
    """`[K, N, N]`. Raises PeerError unless each is a correlation matrix of this size."""
    for data in packed:
        if len(data) != 8 * antennas**2:
            raise PeerError(
                "bad_matrix", f"a matrix of {len(data)} bytes does not fit {antennas} antennas"
            )
    reals = np.frombuffer(b"".join(packed), dtype="<f8").reshape(-1, antennas, antennas)
    if not np.isfinite(reals).all():
        raise PeerError("bad_matrix", "a matrix is not finite")
    above, mirrored = _above_diagonal(antennas), reals.swapaxes(1, 2)
    matrices = np.empty(reals.shape, dtype=np.complex128)
    matrices.real = np.where(above, mirrored, reals)
    matrices.imag = reals * above - mirrored * above.T
    try:
        return cleaned(matrices) if packed else matrices
    except MatrixError as error:
        raise PeerError("bad_matrix", f"a matrix {error}") from None


def pack_beams(beams: Complexes) -> bytes:
    return beams.astype("<c16").tobytes()


@lru_cache(maxsize=16)  # powers change far more often than beams
def unpack_beams(packed: bytes, user_count: int, antennas: int) -> Complexes:
    """`[K, N]`. Raises ValueError unless these are K unit vectors."""
    if len(packed) != 16 * user_count * antennas:
        raise ValueError(f"beams must hold {user_count} × {antennas} complex numbers")
    reals = np.frombuffer(packed, dtype="<f8").reshape(user_count, 2 * antennas)
    if not ((np.abs(reals) <= 2).all() and (np.abs((reals**2).sum(axis=1) - 1) <= 1e-9).all()):
        raise ValueError("each beam must have unit norm")
    beams: Complexes = reals.astype(np.float64).view(np.complex128)
    beams.flags.writeable = False
    return beams
