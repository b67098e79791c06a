"""Matrices, their factors and beams as raw little-endian doubles."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cellbeam import limits
from cellbeam.arrays import Complexes, Floats
from cellbeam.maths import packed as packed_maths
from cellbeam.maths.cell_links import CellLinks, PackedLinks, ThinLinks
from cellbeam.maths.correlation import MatrixError, clean, is_sound
from protocol.wire.errors import PeerError


def pack_matrices(matrices: Complexes) -> list[bytes]:
    """Each Hermitian matrix as N² reals: imaginary parts above the diagonal, real elsewhere."""
    return [row.tobytes() for row in packed_maths.pack(matrices).astype("<f8", copy=False)]


def pack_factor(factor: Complexes) -> bytes | None:
    """`[N, r]`, column by column. None unless that is shorter than its matrix."""
    columns = factor.T[factor.any(axis=0)]
    return columns.astype("<c16").tobytes() if 2 * len(columns) < len(factor) else None


def require_factor(packed: bytes, antennas: int) -> None:
    rank, rest = divmod(len(packed), 16 * antennas)
    if rest or not 0 < 2 * rank < antennas:
        raise ValueError(f"a factor must hold from 1 to under {antennas} / 2 whole columns")
    reals = np.frombuffer(packed, dtype="<f8")
    if not (np.abs(reals).max() <= limits.MAX_LEVEL and reals @ reals <= limits.MAX_LEVEL):
        raise ValueError(f"a factor's squares must add up to at most {limits.MAX_LEVEL:g}")


def unpack_links(packed: Sequence[bytes], antennas: int) -> CellLinks:
    """Of sound matrices and factors, which their lengths tell apart. No bytes are no link."""
    sizes = [len(data) for data in packed]
    if not 0 < max(sizes, default=0) < 8 * antennas**2:
        return PackedLinks(matrix_rows([in_full(data, antennas) for data in packed], antennas))
    longest = max(sizes)
    columns = np.frombuffer(b"".join(data.ljust(longest, b"\0") for data in packed), dtype="<c16")
    return ThinLinks(columns.reshape(len(packed), -1, antennas).swapaxes(1, 2))


def in_full(packed: bytes, antennas: int) -> bytes:
    """The matrix that a factor stands for. A matrix stays as it is."""
    if not 0 < len(packed) < 8 * antennas**2:
        return packed or bytes(8 * antennas**2)
    return unpack_links([packed], antennas).rows.astype("<f8", copy=False).tobytes()


def repaired(packed: Sequence[bytes], antennas: int) -> list[bytes]:
    """With what rounding left of negative eigenvalues removed. A factor has none."""
    size = 8 * antennas**2
    full = iter(pack_matrices(unpack_matrices([d for d in packed if len(d) == size], antennas)))
    return [next(full) if len(data) == size else data for data in packed]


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
