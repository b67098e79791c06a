"""Best beams for the same users again and again, at a fraction of the cost of `eigh`."""

from contextlib import suppress

import numpy as np

from cellbeam.arrays import Complexes, Indices, adjoint, traces
from cellbeam.maths import pencil

_MIN_STACK = 12  # for fewer matrices, one call of `eigh` is the cheapest
_MIN_ANTENNAS_TO_FACTOR = 24
_MIN_ANTENNAS_FOR_LAPACK = 40  # from here one eigenvector costs less than the squarings
_SQUARINGS = 6  # a matrix of unit trace and up to 256 rows cannot underflow in so few


class BeamFinder:
    """Gives the beams of `pencil.top_eigenpairs` for fixed signals `[U, N, N]`."""

    def __init__(self, signals: Complexes, owner: Indices) -> None:
        self._signals, self._owner = signals, owner
        large = signals.shape[-1] >= _MIN_ANTENNAS_TO_FACTOR
        self._factors = thin_factors(signals) if large else None

    def beams(self, covariances: Complexes) -> Complexes:
        whiten = pencil.inverse(pencil.cholesky(covariances))[self._owner]
        if self._factors is None:
            whitened = top_eigenvectors(whiten @ self._signals @ adjoint(whiten))
        else:
            # G Gᴴ has the same top eigenvalue as the far smaller Gᴴ G.
            factors = whiten @ self._factors
            factors /= np.abs(factors[:, :, :1]).max(axis=1, keepdims=True)
            whitened = (factors @ top_eigenvectors(adjoint(factors) @ factors)[:, :, None])[:, :, 0]
        return pencil.unit((whitened.conj()[:, None, :] @ whiten)[:, 0, :].conj())


def best_beams(covariance: Complexes, signals: Complexes) -> Complexes:
    """For the users `[K, N, N]` of one cell."""
    if len(covariance) >= _MIN_ANTENNAS_FOR_LAPACK:
        with suppress(np.linalg.LinAlgError):  # huge duals have rounded the identity away
            return pencil.unit(np.array([_top_eigenvector(each, covariance) for each in signals]))
    return pencil.top_eigenpairs(covariance[None], signals, slice(1))[1]


def top_eigenvectors(matrices: Complexes) -> Complexes:
    """One for each positive semidefinite matrix, of any length near 1.

    Repeated squaring leaves only the top eigenvector, unless the next eigenvalue is close.
    """
    if matrices.shape[-1] >= _MIN_ANTENNAS_FOR_LAPACK:
        return np.array([_top_eigenvector(matrix) for matrix in matrices])
    if len(matrices) < _MIN_STACK:
        return np.asarray(np.linalg.eigh(matrices)[1][:, :, -1], dtype=np.complex128)
    # Rounding can spoil a whitened matrix. The check below catches whatever comes of that.
    with np.errstate(all="ignore"):
        powers = matrices * (1 / traces(matrices))[:, None, None]
        for _ in range(_SQUARINGS):
            powers = powers @ powers
        diagonals = powers.diagonal(axis1=1, axis2=2).real
        stack, strongest = np.arange(len(powers)), diagonals.argmax(axis=1)
        sizes = diagonals.sum(axis=1, keepdims=True)
        columns = powers[stack, :, strongest] / sizes
        vectors: Complexes = (powers @ columns[:, :, None])[:, :, 0] / sizes
        # Only at rank one is the trace an eigenvalue, which makes the two equal.
        unsettled = ~(np.abs(vectors - columns).max(axis=1) < 1e-8 * np.abs(columns).max(axis=1))
    if unsettled.any():
        vectors[unsettled] = np.linalg.eigh(matrices[unsettled])[1][:, :, -1]
    return vectors


def _top_eigenvector(matrix: Complexes, against: Complexes | None = None) -> Complexes:
    from scipy.linalg import eigh  # slow to import, and small problems never need it

    last = len(matrix) - 1
    vectors = eigh(matrix, against, subset_by_index=(last, last), check_finite=False)[1]
    # Where the top eigenvalues tie exactly, LAPACK may return none of them.
    return np.asarray((vectors if vectors.size else eigh(matrix, against)[1])[:, -1])


def thin_factors(matrices: Complexes) -> Complexes | None:
    """`F [U, N, r]` with `F Fᴴ` equal to each matrix but for rounding, or None if `r > N / 2`.

    This is Cholesky's method with pivoting. A narrow angle spread makes the rank low.
    """
    count, size = matrices.shape[:2]
    stack = np.arange(count)
    left = matrices.diagonal(axis1=1, axis2=2).real.copy()
    negligible = 1e-15 * left.sum(axis=1)
    rows = np.zeros((count, size // 2, size), dtype=np.complex128)
    for rank in range(size // 2):
        pivot = left.argmax(axis=1)
        column = matrices[stack, :, pivot]
        column -= (rows[stack, :rank, pivot].conj()[:, None, :] @ rows[:, :rank])[:, 0]
        height = left[stack, pivot]
        rows[:, rank] = column / np.sqrt(np.where(height > negligible, height, np.inf))[:, None]
        left -= np.abs(rows[:, rank]) ** 2
        if (left.max(axis=1) <= negligible).all():
            return np.ascontiguousarray(rows[:, : rank + 1].swapaxes(1, 2))
    return None
