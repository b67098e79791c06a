"""Checks on correlation matrices, and the repair of their rounding errors."""

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, adjoint, traces
from cellbeam.limits import MAX_LEVEL

# Relative to a matrix's size. Generous for sums formed in single precision.
ROUNDING = 1e-5


class MatrixError(ValueError):
    """The matrix at `index` in a stack is not a correlation matrix."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def cleaned(matrices: Complexes) -> Complexes:
    """Return a stack `[K, N, N]` made exactly Hermitian, and semidefinite in double precision.

    Raises MatrixError for a matrix that is off by more than rounding.
    """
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
    try:
        np.linalg.cholesky(matrices + loading[:, None, None] * np.eye(matrices.shape[-1]))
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
