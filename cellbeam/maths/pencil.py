"""The matrix pencil (A, B): the beam that makes the most of signal B against covariance A."""

import cmath

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Indices, Mask, adjoint, traces
from cellbeam.maths import large_pencil
from cellbeam.maths.gains import cells

_TIED = 1e-11  # eigenvalues this close, relative to the largest, count as equal
_APART = 1e-5  # and this far apart, never
_TIED_FACTORS = 1e-9  # wide enough for what an ill-conditioned A splits, and far below any `tol`


def cholesky(covariances: Complexes) -> Complexes:
    try:
        return np.asarray(np.linalg.cholesky(covariances), dtype=np.complex128)
    except np.linalg.LinAlgError:
        # Huge duals can round the identity away. Put back what rounding may have taken.
        size = covariances.shape[-1]
        loading = 16 * size * EPSILON * traces(covariances)
        loaded = covariances + loading[..., None, None] * np.eye(size)
        return np.asarray(np.linalg.cholesky(loaded), dtype=np.complex128)


def inverse(factors: Complexes) -> Complexes:
    return np.asarray(np.linalg.inv(factors), dtype=np.complex128)


def top_eigenvalues(matrices: Complexes) -> Floats:
    return np.asarray(np.linalg.eigvalsh(matrices)[:, -1], dtype=np.float64)


def top_eigenpairs(
    covariances: Complexes,
    signals: Complexes,
    owner: Indices | slice,
    near: Complexes | None = None,
) -> tuple[Floats, Complexes]:
    """Maximise `wᴴ B w / wᴴ A w` for each signal B `[U, N, N]`, with `A = covariances[owner]`.

    One A may serve all, with the owner `slice(1)`.

    Returns the maxima `[U]`, each one over the paper's μ₊, and unit beams `[U, N]`. Where
    several beams are best, the one nearest `near` is taken. Safe for singular B.
    """
    factors = cholesky(covariances)
    if signals.shape[-1] < large_pencil.MIN_ANTENNAS:
        return _by_eigh(covariances, factors, signals, owner, near)
    tops, beams = np.empty(len(signals)), np.empty(signals.shape[:2], dtype=np.complex128)
    for bs, users in cells(np.zeros(len(signals), np.intp) if isinstance(owner, slice) else owner):
        own, starts = signals[users], None if near is None else near[users]
        with np.errstate(all="ignore"):  # whatever rounding spoils goes unproven
            top, best, is_proven = large_pencil.top_beams(covariances[bs], factors[bs], own, starts)
            if starts is not None:
                best = _in_phase(best, starts)
        if (rest := ~is_proven).any():
            one, starts = slice(bs, bs + 1), None if starts is None else starts[rest]
            top[rest], best[rest] = _by_eigh(
                covariances[one], factors[one], own[rest], slice(1), starts
            )
        tops[users], beams[users] = top, best
    return tops, beams


def top_of_factors(
    covariance: Complexes, factors: Complexes, near: Complexes | None
) -> tuple[Floats, Complexes]:
    """`top_eigenpairs` for one A and the signals `F Fᴴ`, whose pencils are only r × r."""
    whiten = inverse(cholesky(covariance))
    whitened = whiten @ factors
    values, vectors = np.linalg.eigh(adjoint(whitened) @ whitened)
    top, mixes = values[:, -1], vectors[:, :, -1]
    if near is not None:
        is_tied = values >= top[:, None] * (1 - _TIED_FACTORS)
        mixes = nearest_in_span(vectors, is_tied, (near[:, None, :] @ factors.conj())[:, 0])
    best = unit(unit((whitened @ unit(mixes)[:, :, None])[:, :, 0]) @ whiten.conj())
    return top, best if near is None else _in_phase(best, near)


def _in_phase(beams: Complexes, near: Complexes) -> Complexes:
    turned: Complexes = beams * np.exp(1j * np.angle(np.vecdot(beams, near)))[:, None]
    return turned


def _by_eigh(
    covariances: Complexes,
    factors: Complexes,
    signals: Complexes,
    owner: Indices | slice,
    near: Complexes | None,
) -> tuple[Floats, Complexes]:
    whiten = inverse(factors)[owner]
    unwhiten = adjoint(whiten)
    values, vectors = np.linalg.eigh(whiten @ signals @ unwhiten)
    top, best = values[:, -1], (unwhiten @ vectors[:, :, -1:])[:, :, 0]
    if near is None:
        return top, unit(best)
    if not any(len(row) > 1 and row[0] >= row[1] * (1 - _APART) for row in values[:, -2:].tolist()):
        # With no tie, only the phase is left to choose.
        overlaps = np.vecdot(best, near).tolist()
        squares = np.vecdot(best, best).tolist()
        turns = [
            cmath.rect(s.real**-0.5, cmath.phase(o)) for s, o in zip(squares, overlaps, strict=True)
        ]
        return top, best * np.array(turns)[:, None]
    # An ill-conditioned A splits a tie by more than a well-conditioned one does.
    sizes = top * traces(covariances)[owner] + traces(signals)
    rounding = 16 * EPSILON * sizes * (np.abs(best) ** 2).sum(axis=1)
    slack = np.clip(rounding, _TIED * top, _APART * top)
    whitened_near = (adjoint(factors)[owner] @ near[:, :, None])[:, :, 0]
    nearest = nearest_in_span(vectors, values >= (top - slack)[:, None], whitened_near)
    return top, unit((unwhiten @ nearest[:, :, None])[:, :, 0])


def nearest_in_span(vectors: Complexes, allowed: Mask, near: Complexes) -> Complexes:
    """Project each of `near` on its allowed columns of `vectors`; the result is not normalised.

    A beam that jumped between tied eigenvectors, or spun in phase, would never let powers settle.
    """
    weights = (near[:, None, :].conj() @ vectors)[:, 0, :].conj()
    sizes = np.abs(weights)
    lost = (sizes * allowed).max(axis=1) <= 1e-6 * sizes.max(axis=1)
    weights[lost] = 1.0
    projected: Complexes = (vectors @ (weights * allowed)[:, :, None])[:, :, 0]
    return projected


def unit(vectors: Complexes) -> Complexes:
    lengths = np.sqrt(np.vecdot(vectors, vectors).real)[..., None]
    normalised: Complexes = vectors * (1 / lengths)  # a complex division takes three times as long
    return normalised


def with_real_lead(beams: Complexes) -> Complexes:
    """Turn each beam so that its first entry is real and not negative. The phase is free."""
    turned: Complexes = beams * np.exp(-1j * np.angle(beams[:, :1]))
    turned[:, 0] = np.abs(beams[:, 0])
    return turned
