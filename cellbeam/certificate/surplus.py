"""A user's surplus: the top eigenvalue of `λ_u B_u / γ_u − Σ_{v≠u} λ_v R[b(u), v]`.

It is the most that a watt on that user's beam can add to the λ-weighted sum of SINR constraints.
"""

from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Mask, adjoint, traces
from cellbeam.certificate.rounding import EXTENDED_EPSILON
from cellbeam.maths.gains import cells, even_cell_size, flat, own_links
from cellbeam.maths.pencil import top_eigenvalues
from cellbeam.problem import Problem

# A singular matrix has no sign in floating point. A surplus this far below the user's own term
# counts as none: it is worth 130 dB less than a beam pointed at that user.
NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Surplus:
    """All `[U]`."""

    at_most: Floats  # rounding included
    rounding: Floats
    absent: Mask

    @classmethod
    def of(cls, problem: Problem, duals: Floats, *, extended: bool = False) -> "Surplus":
        targets = problem.sinr_target
        differences = _differences(problem, duals, targets, extended=extended)
        signals = own_links(problem.R, problem.serving_bs)
        return cls._of(differences, signals, duals / targets, len(duals), extended=extended)

    @classmethod
    def of_cell(cls, links: Complexes, duals: Floats, targets: Floats, tol: float) -> "Surplus":
        """At one BS, whose K users come first among the `links` `[C, N, N]` that leave it."""
        count, own_weights = len(targets), duals[: len(targets)] / targets
        weights = np.where(np.eye(count, len(duals)), own_weights[:, None], -duals)
        for real, complex_ in ((np.float64, np.complex128), (np.longdouble, np.clongdouble)):
            sums = np.matmul(weights.astype(real), flat(links)).view(complex_)
            differences, extended = sums.reshape(links[:count].shape), real is not np.float64
            surplus = cls._of(
                differences, links[:count], own_weights, len(duals), extended=extended
            )
            if surplus.rounding.max() <= tol / 10 * np.abs(surplus.at_most).max():
                break
        return surplus

    @classmethod
    def _of(
        cls,
        differences: Complexes,
        signals: Complexes,
        own_weights: Floats,
        term_count: int,
        *,
        extended: bool,
    ) -> "Surplus":
        rounded = differences.astype(np.complex128, copy=False)
        own_terms = own_weights * traces(signals)
        sizes = 2 * own_terms - traces(rounded)  # the own term, plus all those taken from it
        blur = (4 + term_count**0.5 / 2) * EPSILON * sizes
        if extended:
            top = _extended_top(differences, rounded, blur)
            rounding = blur * EXTENDED_EPSILON / EPSILON
            rounding += 8 * signals.shape[-1] * (EPSILON * np.abs(top) + EPSILON**0.5 * blur)
        else:
            top, rounding = top_eigenvalues(rounded), blur
        at_most = np.minimum(top + rounding, own_terms * (1 + 4 * EPSILON))
        absent = at_most <= NEGLIGIBLE * own_terms
        # Rounding hides the sign in some directions. They are harmless if they miss the user.
        for user in (~absent & (top <= blur)).nonzero()[0]:
            values, vectors = np.linalg.eigh(rounded[user])
            hidden = vectors[:, values >= -2 * blur[user]]
            reach = own_weights[user] * np.vdot(hidden, signals[user] @ hidden).real
            absent[user] = reach <= NEGLIGIBLE * own_terms[user]
        return cls(at_most, rounding, absent)


def _differences(problem: Problem, duals: Floats, targets: Floats, *, extended: bool) -> Complexes:
    """The matrix in the definition, for each user."""
    duals = duals.astype(np.longdouble) if extended else duals
    serving_bs, links = problem.serving_bs, flat(problem.R)
    foreign = np.where(serving_bs == np.arange(len(links))[:, None], 0.0, -duals)
    sums = (foreign[:, None, :] @ links)[serving_bs, 0]
    # Adding the user's own term to the sum and taking it out again would cost digits.
    own_weights = duals / targets
    if size := even_cell_size(serving_bs, len(links)):
        shape, stations = (len(links), 1, size), np.arange(len(links))
        weights = np.where(np.eye(size), own_weights.reshape(shape), -duals.reshape(shape))
        own = links.reshape(len(links), len(links), size, -1)[stations, stations]
        sums += (weights @ own).reshape(sums.shape)
    else:
        for bs, users in cells(serving_bs):
            weights = np.where(np.eye(len(duals[users])), own_weights[users], -duals[users])
            sums[users] += weights @ links[bs, users]
    matrices: Complexes = sums.view(np.clongdouble if extended else np.complex128)
    return matrices.reshape(problem.R.shape[1:])


def _extended_top(matrices: Complexes, rounded: Complexes, blur: Floats) -> Floats:
    """The top eigenvalues of extended-precision matrices, which LAPACK cannot take.

    In the eigenvectors of its rounded copy, a matrix is diagonal but for entries below `blur`.
    Raising its most negative entries cannot lower the top, and leaves little to round.
    """
    vectors = np.linalg.eigh(rounded)[1]
    turned = (adjoint(vectors) @ matrices @ vectors).astype(np.complex128)
    index = np.arange(turned.shape[-1])
    floor = -blur[:, None] / EPSILON**0.5
    turned[:, index, index] = np.maximum(turned[:, index, index].real, floor)
    return top_eigenvalues(turned)
