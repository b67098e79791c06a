"""The best beams of a large array, at a fraction of the cost of a full eigendecomposition.

Lanczos's method comes near the top eigenvalue of `(A, B)`. A Cholesky factorisation of `θA − B`
just above it then proves that there is none higher, and its inverse iteration finishes the beam.
"""

import numpy as np

from cellbeam.arrays import Complexes, Floats, Mask, traces

MIN_ANTENNAS = 40  # for fewer, the calls cost more than `eigh` does

_MAX_STEPS, _STEPS_BETWEEN_CHECKS = 40, 4
_NEAR = 1e-3  # a residual at which the eigenvalue is good to about the first shift
_OFF_ZERO = 1e-14 + 1e-14j  # products that underflow take seven times as long
_SHIFTS = 1e-4, 1e-2
_MAX_POLISHES, _STILL = 8, 1e-10


def top_beams(
    covariance: Complexes, factor: Complexes, signals: Complexes, near: Complexes | None
) -> tuple[Floats, Complexes, Mask]:
    """One BS's maxima, unit beams, and which of them are proven, where `A = factor factorᴴ`."""
    from scipy.linalg.lapack import zpotrf, zpotrs  # slow to import, and seldom needed

    (tops, beams), is_proven = rough_beams(factor, signals, near), np.zeros(len(signals), bool)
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
            beam /= np.vdot(beam, beam).real ** 0.5
            if np.vdot(moved := beam - before, moved).real < _STILL**2:
                top = (np.vdot(beam, signal @ beam) / np.vdot(beam, covariance @ beam)).real
                is_proven[user] = top >= tops[user] * (1 - shift)
                beams[user], tops[user] = beam, top
                break
    return tops, beams, is_proven


def rough_beams(
    factor: Complexes, signals: Complexes, near: Complexes | None
) -> tuple[Floats, Complexes]:
    """Maxima and beams to about three digits, unproven and of any length."""
    from scipy.linalg.lapack import ztrtri

    if near is None:
        near = np.random.default_rng(0).normal(size=(*signals.shape[:2], 2)).view(complex)[:, :, 0]
    whiten = ztrtri(factor, lower=True)[0]
    tops, whitened = _lanczos(whiten, np.ascontiguousarray(signals), near @ factor.conj())
    return tops, whitened @ whiten.conj()


def _lanczos(whiten: Complexes, signals: Complexes, starts: Complexes) -> tuple[Floats, Complexes]:
    """The top Ritz pair of each `whiten B whitenᴴ`, in single precision."""
    (count, size), scales, most = starts.shape, traces(signals), np.abs(whiten).max()
    scaled = np.empty(signals.shape, np.complex64)
    np.multiply(signals.view(float), 1 / scales[:, None, None], out=scaled.view(np.float32))
    scaled += _OFF_ZERO
    narrow = (whiten / most + _OFF_ZERO).astype(np.complex64, order="C")
    basis = np.empty((count, _MAX_STEPS, size), dtype=np.complex64)
    bands, unwhiten = np.zeros((count, _MAX_STEPS, _MAX_STEPS)), narrow.conj()
    vectors, lengths = starts, np.linalg.norm(starts, axis=1)
    for step in range(_MAX_STEPS):
        basis[:, step] = vectors / lengths[:, None]
        known = basis[:, : step + 1]
        vectors = (scaled @ (basis[:, step] @ unwhiten)[:, :, None])[:, :, 0] @ narrow.T
        for _ in range(2):  # one pass of Gram-Schmidt is not orthogonal enough
            overlaps = (known @ vectors.conj()[:, :, None]).conj()
            vectors -= (overlaps.swapaxes(1, 2) @ known)[:, 0]
            bands[:, step, step] += overlaps[:, step, 0].real
        lengths = np.linalg.norm(vectors, axis=1)
        if step == 0 or (step + 1) % _STEPS_BETWEEN_CHECKS == 0:
            values, ritz = np.linalg.eigh(np.nan_to_num(bands[:, : step + 1, : step + 1]))
            tops, weights = values[:, -1], ritz[:, :, -1]
            if step + 1 == _MAX_STEPS or (lengths * np.abs(weights[:, -1]) <= _NEAR * tops).all():
                break
        # A signal of low rank has no more directions. Zero vectors then add nothing.
        is_spent = lengths <= 1e-6 * np.abs(bands).max(axis=(1, 2))
        bands[:, step + 1, step] = np.where(is_spent, 0.0, lengths)
        lengths[is_spent] = np.inf
    return tops * scales * most**2, (weights[:, None, :] @ known)[:, 0]
