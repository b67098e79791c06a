"""Links held as factors `[K, N, r]`, each standing for `F Fᴴ`.

One factorisation of a BS's matrix then serves all its users, whose own problems are r × r.
"""

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, adjoint
from cellbeam.maths import large_pencil, pencil
from cellbeam.maths.coupling import SMALLEST_GAIN

_MAX_STEPS = 60


def most_rank(antennas: int) -> int:
    """Up to which factors pay. Zero for a small array."""
    return antennas // 8 if antennas >= large_pencil.MIN_ANTENNAS else 0


def factors_of(matrices: Complexes, rank: int) -> Complexes | None:
    """By Cholesky's method with pivots. None unless `rank` columns match each to rounding."""
    size, found = matrices.shape[-1], []
    for matrix in matrices:
        factor, left = np.zeros((size, 0), np.complex128), matrix.diagonal().real.copy()
        slack = EPSILON * left.sum()
        while left[pivot := left.argmax()] > slack:
            if factor.shape[1] == rank:
                return None
            column = (matrix[:, pivot] - factor @ factor[pivot].conj()) / np.sqrt(left[pivot])
            factor = np.column_stack([factor, column])
            left -= np.abs(column) ** 2
            left[pivot] = 0.0
        if np.linalg.norm(matrix - factor @ adjoint(factor)) > (1 + size**0.5 / 2) * slack:
            return None
        found.append(factor)
    factors = np.zeros((len(found), size, max(1, *(f.shape[1] for f in found))), np.complex128)
    for padded, factor in zip(factors, found, strict=True):
        padded[:, : factor.shape[1]] = factor
    return factors


def matrices_of(factors: Complexes) -> Complexes:
    """Each `F Fᴴ`, exactly Hermitian."""
    matrices = factors @ adjoint(factors / 2)
    for first in range(0, len(matrices), step := max(2**16 // factors.shape[1] ** 2, 1)):
        matrices[first : first + step] += adjoint(matrices[first : first + step])
    return matrices


def weighted_sum(weights: Floats, factors: Complexes) -> Complexes:
    """`Σ_k weights[k] · F_k F_kᴴ`."""
    columns = _columns(factors)
    return columns @ (columns.T.conj() * weights.repeat(factors.shape[2])[:, None])


def beam_gains(factors: Complexes, beams: Complexes, loading: float) -> Floats:
    """`[B, K]`: what each link passes of a watt on each beam, plus `loading` of its trace."""
    amplitudes, rank = beams.conj() @ _columns(factors), factors.shape[2]
    parts = np.square(amplitudes.view(amplitudes.real.dtype)).reshape(-1, 2 * rank)
    gains: Floats = (parts @ np.ones(2 * rank)).reshape(len(beams), len(factors))
    return gains + loading * (np.abs(factors) ** 2).sum(axis=(1, 2)) if loading else gains


def echoes(factors: Complexes, beams: Complexes) -> Complexes:
    """`[B, N, K]`: each link times each beam."""
    return np.ascontiguousarray((factors @ (adjoint(factors) @ beams.T)).T)


def best_beams(signals: Complexes, covariance: Complexes) -> Complexes:
    """The unit beams of `pencil.top_eigenpairs`, for one BS."""
    from scipy.linalg import solve_triangular  # slow to import, and seldom needed

    triangle = pencil.cholesky(covariance)
    tops = modes(_whitened(triangle, signals))[1][:, :, -1]
    return pencil.unit(solve_triangular(triangle, tops.T, trans="C", lower=True).T)


def beam_curvature(
    signals: Complexes, covariance: Complexes, beams: Complexes, pulls: Complexes, power_w: Floats
) -> Floats:
    """`engine.curvature.beam_curvature`, for one BS."""
    rows, triangle = beams.conj()[:, None, :], pencil.cholesky(covariance)
    own = signals @ adjoint(rows @ signals)
    pulls = pulls - own * ((rows @ pulls).real / np.maximum((rows @ own).real, SMALLEST_GAIN))
    turns = _whitened(triangle, pulls)
    # Whitened, a beam turns equally easily in all directions but the r of its own link.
    values, vectors = modes(_whitened(triangle, signals))
    ease = np.maximum(1 - values / values[:, -1:], 1e-10) ** -0.5
    ease[:, -1] = 0.0
    turns += vectors @ ((ease - 1)[:, :, None] * (adjoint(vectors) @ turns))
    turns *= np.sqrt(2 * power_w)[:, None, None]
    parts = np.concatenate([turns.real, turns.imag]).reshape(-1, pulls.shape[2])
    return np.asarray(parts.T @ parts)


def top_of_differences(signals: Complexes, weights: Floats, common: Complexes) -> Floats:
    """The top eigenvalue of each `weights[k] · F_k F_kᴴ − common`, approached from above."""
    values, vectors = np.linalg.eigh(common)
    turned = (_columns(signals).T @ vectors.conj()).reshape(len(signals), -1, len(values))
    return top_over_diagonal(turned * np.sqrt(weights)[:, None, None], values)[0]


def top_over_diagonal(rows: Complexes, values: Floats) -> tuple[Floats, Floats]:
    """The top eigenvalue of each `F Fᴴ − diag(values)` from above, and `‖Fᴴ x‖²` at its vector.

    `rows` `[K, r, D]` has the columns of each F, and `values` ascend. The eigenvalue is below
    `t − values[0]` exactly if `φ = ‖Fᴴ (gaps + t)⁻¹ F‖` is at most one. Since `1/φ` is concave,
    Newton's steps never pass the root, except by the rounding that each step adds.
    """
    gaps, powers = values - values[0], (rows * rows.conj()).real.sum(axis=1)
    totals = powers.sum(axis=1)
    shifts = np.maximum((powers - gaps).max(axis=1), EPSILON**2 * totals + 1e-250)
    conjugates = rows.conj()
    for _ in range(_MAX_STEPS):
        inverses = 1 / (gaps + shifts[:, None])
        if rows.shape[1] > 1:
            blends = np.linalg.eigh((conjugates * inverses[:, None]) @ rows.swapaxes(1, 2))[1]
            powers = np.abs((blends[:, None, :, -1] @ rows)[:, 0]) ** 2
        terms = powers * inverses
        sizes, slopes = terms.sum(axis=1), np.vecdot(terms, inverses) + 1e-300
        if not (is_short := sizes > 1).any():
            break
        shifts += is_short * (sizes * (sizes - 1 + 4 * EPSILON) / slopes)
    else:
        shifts = np.where(is_short, totals, shifts)
    return shifts - values[0], sizes**2 / slopes


def _columns(stack: Complexes) -> Complexes:
    """`[K, N, r]` side by side, as `[N, K r]`."""
    return stack.swapaxes(1, 2).reshape(-1, stack.shape[1]).T


def _whitened(triangle: Complexes, stack: Complexes) -> Complexes:
    from scipy.linalg import solve_triangular

    solved = solve_triangular(triangle, _columns(stack), lower=True, check_finite=False)
    return np.asarray(solved.T.reshape(len(stack), -1, len(triangle)).swapaxes(1, 2))


def modes(factors: Complexes) -> tuple[Floats, Complexes]:
    """The r eigenpairs of each `F Fᴴ` that may not be zero, the largest last."""
    vectors, sizes, _ = np.linalg.svd(factors, full_matrices=False)
    return np.asarray(sizes[:, ::-1] ** 2, np.float64), vectors[:, :, ::-1]
