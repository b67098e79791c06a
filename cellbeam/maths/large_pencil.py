"""The best beams of a large array, at a fraction of the cost of a full eigendecomposition.

Lanczos's method comes near the top eigenvalue of `(A, B)`. A Cholesky factorisation of `θA − B`
just above it then proves that there is none higher, and its inverse iteration finishes the beam.
"""

import numpy as np

from cellbeam.arrays import Complexes, Floats, Mask

MIN_ANTENNAS = 40  # for fewer, the calls cost more than `eigh` does

_MAX_STEPS, _STEPS_BETWEEN_CHECKS = 40, 4
_NEAR = 1e-3  # a residual at which the eigenvalue is good to about the first shift
_SHIFTS = 1e-4, 1e-2
_MAX_POLISHES, _STILL = 8, 1e-10


def top_beams(
    covariance: Complexes, factor: Complexes, signals: Complexes, near: Complexes | None
) -> tuple[Floats, Complexes, Mask]:
    """For one BS with `A = factor factorᴴ`: maxima, unit beams, and which of them are proven."""
    from scipy.linalg.lapack import zpotrf, zpotrs, ztrtri  # slow to import, and seldom needed

    if near is None:
        near = np.random.default_rng(0).normal(size=(*signals.shape[:2], 2)).view(complex)[:, :, 0]
    whiten = ztrtri(factor, lower=True)[0]
    tops, whitened = _lanczos(whiten, signals, near @ factor.conj())
    beams, is_proven = whitened @ whiten.conj(), np.zeros(len(signals), dtype=bool)
    for user, signal in enumerate(signals):
        beam = beams[user] / np.linalg.norm(beams[user])
        for shift in _SHIFTS:
            # Transposed, it is in LAPACK's order, and stands for the conjugate matrix.
            above = (tops[user] * (1 + shift)) * covariance
            above -= signal
            triangle, failed = zpotrf(above.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                break
        else:
            continue
        for _ in range(_MAX_POLISHES):
            before, beam = beam, zpotrs(triangle, (signal @ beam).conj(), lower=True)[0].conj()
            beam /= np.linalg.norm(beam)
            if np.linalg.norm(beam - before) < _STILL:
                beams[user], is_proven[user] = beam, True
                tops[user] = (np.vdot(beam, signal @ beam) / np.vdot(beam, covariance @ beam)).real
                break
    return tops, beams, is_proven


def _lanczos(whiten: Complexes, signals: Complexes, starts: Complexes) -> tuple[Floats, Complexes]:
    """The top Ritz pair of each `whiten B whitenᴴ`."""
    count, size = starts.shape
    basis = np.empty((count, _MAX_STEPS, size), dtype=np.complex128)
    bands, unwhiten = np.zeros((count, _MAX_STEPS, _MAX_STEPS)), whiten.conj()
    vectors, lengths = starts, np.linalg.norm(starts, axis=1)
    for step in range(_MAX_STEPS):
        basis[:, step] = vectors / lengths[:, None]
        known = basis[:, : step + 1]
        vectors = (signals @ (basis[:, step] @ unwhiten)[:, :, None])[:, :, 0] @ whiten.T
        for _ in range(2):  # one pass of Gram-Schmidt is not orthogonal enough
            overlaps = (known @ vectors.conj()[:, :, None]).conj()
            vectors -= (overlaps.swapaxes(1, 2) @ known)[:, 0]
            bands[:, step, step] += overlaps[:, step, 0].real
        lengths = np.linalg.norm(vectors, axis=1)
        if step == 0 or (step + 1) % _STEPS_BETWEEN_CHECKS == 0:
            values, ritz = np.linalg.eigh(bands[:, : step + 1, : step + 1])
            tops, weights = values[:, -1], ritz[:, :, -1]
            if step + 1 == _MAX_STEPS or (lengths * np.abs(weights[:, -1]) <= _NEAR * tops).all():
                break
        # A signal of low rank has no more directions. Zero vectors then add nothing.
        is_spent = lengths <= 1e-12 * np.abs(bands).max(axis=(1, 2))
        bands[:, step + 1, step] = np.where(is_spent, 0.0, lengths)
        lengths[is_spent] = np.inf
    return tops.copy(), (weights[:, None, :] @ known)[:, 0]
