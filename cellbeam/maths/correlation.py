"""Checks on correlation matrices, and the repair of their rounding errors."""

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, adjoint, traces
from cellbeam.limits import MAX_LEVEL

# Relative to a matrix's size. Generous for sums formed in single precision.
ROUNDING = 1e-5
_CHUNK_ENTRIES = 2**15  # checked at a time, so that they stay in the cache


class MatrixError(ValueError):
    """The matrix at `index` in a stack is not a correlation matrix."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def cleaned(matrices: Complexes) -> Complexes:
    """Return a stack `[K, N, N]` made exactly Hermitian, and semidefinite in double precision.

    Raises MatrixError for a matrix that is off by more than rounding.
    """
    clean(copy := np.array(matrices, dtype=np.complex128, order="C"))
    return copy


def clean(matrices: Complexes) -> None:
    """`cleaned`, in place in a contiguous stack."""
    step = max(_CHUNK_ENTRIES // matrices.shape[-1] ** 2, 1)
    for first in range(0, len(matrices), step):
        chunk = matrices[first : first + step]
        is_in_range = _is_in_range(chunk.view(np.float64))
        if not (is_in_range and (chunk == adjoint(chunk)).all() and _is_semidefinite(chunk)):
            try:
                chunk[:] = _repaired(chunk)
            except MatrixError as error:
                raise MatrixError(first + error.index, str(error)) from None


def is_sound(packed: Floats) -> bool:
    """Whether these packed matrices `[K, N, N]` are fit to use as they are."""
    lower = packed.astype(np.complex128)  # a Cholesky factorisation reads no more
    np.negative(packed.swapaxes(1, 2), out=lower.imag)
    lower.reshape(len(lower), -1).imag[:, :: lower.shape[-1] + 1] = 0.0
    return _is_in_range(packed) and _is_semidefinite(lower)


def _is_in_range(parts: Floats) -> bool:
    return bool(parts.min() >= -MAX_LEVEL / 2 and parts.max() <= MAX_LEVEL / 2)


def _repaired(matrices: Complexes) -> Complexes:
    sizes = np.abs(matrices).max(axis=(1, 2))
    for index in np.flatnonzero(~(sizes <= MAX_LEVEL)):
        if np.isnan(matrices[index]).any():
            raise MatrixError(int(index), "contains NaN")
        raise MatrixError(int(index), f"has an entry that is infinite or above {MAX_LEVEL:g}")
    mirrored = adjoint(matrices)
    asymmetry = np.abs(matrices - mirrored).max(axis=(1, 2))
    for index in np.flatnonzero(asymmetry > ROUNDING * sizes):
        raise MatrixError(
            int(index),
            "is not Hermitian: it differs from its conjugate transpose by "
            f"{asymmetry[index] / sizes[index]:.2g} of its largest entry",
        )
    hermitian = (matrices + mirrored) / 2
    return hermitian if _is_semidefinite(hermitian) else _clip_eigenvalues(hermitian)


def _slack(matrices: Complexes) -> float:
    return 4 * int(matrices.shape[-1]) * EPSILON


def _is_semidefinite(matrices: Complexes) -> bool:
    # A Cholesky factorisation answers this ten times faster than the eigenvalues do.
    loading = _slack(matrices) * np.abs(traces(matrices)) + 1e-300
    # Moving every entry off zero, by far less than that, avoids slow underflows.
    loaded = np.add(matrices, (1e-20 + 1e-20j) * loading[:, None, None], order="C")
    loaded.reshape(len(loaded), -1)[:, :: loaded.shape[-1] + 1] += loading[:, None]
    try:
        np.linalg.cholesky(loaded)
    except np.linalg.LinAlgError:
        return False
    return True


def _clip_eigenvalues(matrices: Complexes) -> Complexes:
    values, vectors = np.linalg.eigh(matrices)
    sizes = np.abs(values).sum(axis=1)
    for index in np.flatnonzero(values[:, 0] < -ROUNDING * sizes):
        raise MatrixError(
            int(index),
            f"is not positive semidefinite: its eigenvalues run from {values[index, 0]:.3g} "
            f"to {values[index, -1]:.3g}",
        )
    # Left in, a negative eigenvalue times a large dual would read as free power.
    negative = values[:, 0] < -_slack(matrices) * sizes
    kept = vectors[negative] * np.maximum(values[negative], 0.0)[:, None, :]
    repaired = kept @ adjoint(vectors[negative])
    matrices[negative] = (repaired + adjoint(repaired)) / 2
    return matrices
