"""Best beams for many users at once, at a fraction of the cost of `eigh`."""

import numpy as np

from cellbeam.arrays import Complexes, Indices, adjoint, traces
from cellbeam.maths import large_pencil, pencil
from cellbeam.maths.gains import cells

_MIN_STACK = 12  # for fewer matrices, one call of `eigh` is the cheapest
_SQUARINGS = 6  # a matrix of unit trace and up to 1,024 rows cannot underflow in so few


def best_beams(
    covariances: Complexes, signals: Complexes, owner: Indices, near: Complexes | None = None
) -> Complexes:
    """The beams of `pencil.top_eigenpairs`. `near` only makes it quicker, for a large array."""
    if signals.shape[-1] >= large_pencil.MIN_ANTENNAS:
        return pencil.top_eigenpairs(covariances, signals, owner, near)[1]
    whiten = pencil.inverse(pencil.cholesky(covariances))[owner]
    whitened = top_eigenvectors(whiten @ signals @ adjoint(whiten))
    return pencil.unit((whitened.conj()[:, None, :] @ whiten)[:, 0, :].conj())


def rough_beams(
    covariances: Complexes, signals: Complexes, owner: Indices, near: Complexes | None
) -> Complexes:
    """`best_beams`, but for a large array only to about three digits, in half the time."""
    if signals.shape[-1] >= large_pencil.MIN_ANTENNAS:
        factors, beams = pencil.cholesky(covariances), np.empty(signals.shape[:2], complex)
        with np.errstate(all="ignore"):
            for bs, users in cells(owner):
                starts = None if near is None else near[users]
                found = large_pencil.rough_beams(factors[bs], signals[users], starts)[1]
                beams[users] = pencil.unit(found)
        if np.isfinite(beams).all():
            return beams
    return best_beams(covariances, signals, owner, near)


def top_eigenvectors(matrices: Complexes) -> Complexes:
    """One for each positive semidefinite matrix, of any length near 1.

    Repeated squaring leaves only the top eigenvector, unless the next eigenvalue is close.
    """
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
