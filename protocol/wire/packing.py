"""Matrices and beams as raw little-endian doubles."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.maths import packed as packed_maths
from cellbeam.maths.correlation import MatrixError, clean, is_sound
from protocol.wire.errors import PeerError


def pack_matrices(matrices: Complexes) -> list[bytes]:
    """Each Hermitian matrix as N² reals: imaginary parts above the diagonal, real elsewhere."""
    return [row.tobytes() for row in packed_maths.pack(matrices).astype("<f8", copy=False)]


def matrix_rows(packed: Sequence[bytes], antennas: int) -> Floats:
    """`[K, N²]`, of matrices that are known to be sound."""
    return np.frombuffer(b"".join(packed), dtype="<f8").reshape(-1, antennas**2)


def unpack_matrices(packed: Sequence[bytes], antennas: int) -> Complexes:
    """`[K, N, N]`. Raises PeerError unless each is a correlation matrix of this size."""
    matrices = packed_maths.unpack(_finite_rows(packed, antennas))
    try:
        clean(matrices)
    except MatrixError as error:
        raise PeerError("bad_matrix", f"a matrix {error}") from None
    return matrices


def need_repair(packed: Sequence[bytes], antennas: int) -> bool:
    """Whether `unpack_matrices` would change any. It raises what that would."""
    if is_sound(_finite_rows(packed, antennas).reshape(-1, antennas, antennas)):
        return False
    unpack_matrices(packed, antennas)
    return True


def _finite_rows(packed: Sequence[bytes], antennas: int) -> Floats:
    for data in packed:
        if len(data) != 8 * antennas**2:
            raise PeerError(
                "bad_matrix", f"a matrix of {len(data)} bytes does not fit {antennas} antennas"
            )
    if not np.isfinite(rows := matrix_rows(packed, antennas)).all():
        raise PeerError("bad_matrix", "a matrix is not finite")
    return rows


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
