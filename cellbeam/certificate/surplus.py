"""A user's surplus: the top eigenvalue of `λ_u B_u / γ_u − Σ_{v≠u} λ_v R[b(u), v] − Σ ν Q`.

It is the most that a watt on that user's beam can add to the λ-weighted sum of SINR constraints,
less what the limits of `problem.constraints` charge for it.
"""

from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Indices, Mask, adjoint, traces
from cellbeam.certificate.rounding import EXTENDED_EPSILON
from cellbeam.maths import low_rank, packed
from cellbeam.maths.gains import cells, even_cell_size, flat, weighted_sum
from cellbeam.maths.links import Group
from cellbeam.maths.pencil import top_eigenvalues
from cellbeam.problem import Problem

# A singular matrix has no sign in floating point. A surplus this far below the user's own term
# counts as none: it is worth 130 dB less than a beam pointed at that user.
NEGLIGIBLE = 1e-13
_FAR = 2.0**18  # times the rounding error, between two eigenvalues


@dataclass(frozen=True)
class Surplus:
    """All `[U]`."""

    at_most: Floats  # rounding included
    rounding: Floats
    absent: Mask

    @classmethod
    def of(
        cls,
        problem: Problem,
        duals: Floats,
        charges: Floats | None = None,
        *,
        extended: bool = False,
    ) -> "Surplus":
        own_weights, count = duals / problem.sinr_target, len(duals)
        whole = cls(np.empty(count), np.empty(count), np.empty(count, dtype=bool))
        for group in problem.links.groups(problem.serving_bs):
            part = None if extended else cls._of_factors(problem, group, duals, charges)
            if part is None:
                differences = _differences(problem, group, duals, extended=extended)
                if charges is not None and charges.any():
                    exact: Floats = charges.astype(differences.real.dtype)
                    differences -= penalties(problem, exact, group)[group.owner]
                weights = own_weights[group.users]
                part = cls._of(differences, group.signals, weights, count, extended=extended)
            whole.at_most[group.users], whole.absent[group.users] = part.at_most, part.absent
            whole.rounding[group.users] = part.rounding
        return whole

    @classmethod
    def of_cell(
        cls,
        links: Floats,
        duals: Floats,
        targets: Floats,
        tol: float,
        penalty: Complexes | None = None,
        places: Indices | None = None,
    ) -> "Surplus":
        """The surplus of one BS's K users, who come first among its packed `links` `[C, N²]`.

        `penalty` is its `Σ ν Q`. With `places` `[S]`, it is that of the users at those places,
        and `targets` are theirs.
        """
        places = np.arange(len(targets)) if places is None else places
        own_weights = duals[places] / targets
        weights = _weights(duals, places, own_weights)
        signals = packed.unpack(links[places])
        for real in (np.float64, np.longdouble):
            differences, extended = (
                packed.unpack(np.matmul(weights.astype(real), links)),
                real is not np.float64,
            )
            if penalty is not None:
                differences = differences - penalty
            surplus = cls._of(differences, signals, own_weights, len(duals), extended=extended)
            if surplus.rounding.max() <= tol / 10 * np.abs(surplus.at_most).max():
                break
        return surplus

    @classmethod
    def of_block(
        cls,
        matrices: Complexes,
        duals: Floats,
        places: Indices,
        own_weights: Floats,
        penalty: Complexes | None,
        *,
        extended: bool,
    ) -> "Surplus":
        """Of the users at `places` among one BS's `matrices` `[C, N, N]`, were it to serve them."""
        weights = _weights(duals.astype(np.longdouble) if extended else duals, places, own_weights)
        differences = weighted_sum(weights, matrices)
        if penalty is not None:
            differences -= penalty
        return cls._of(differences, matrices[places], own_weights, len(duals), extended=extended)

    @classmethod
    def _of_factors(
        cls, problem: Problem, group: Group, duals: Floats, charges: Floats | None
    ) -> "Surplus | None":
        """None unless the links have a low rank, and rounding hides no sign."""
        links, own_weights = problem.links, duals / problem.sinr_target
        if not links.factors:
            return None
        sums = links.weighted_sums(duals, group.stations)
        if charges is not None:
            sums += penalties(problem, charges, group)
        weights, tops = own_weights + duals, np.empty(len(duals))
        for place, users, signals in links.own_factors(group):
            tops[users] = low_rank.top_of_differences(signals, weights[users], sums[place])
        gains, top = traces(group.signals), tops[group.users]
        units = 4 + len(duals) ** 0.5 / 2 + sums.shape[-1] ** 0.5  # the last is for the factors
        blur = units * EPSILON * (weights[group.users] * gains + traces(sums)[group.owner])
        own_terms = own_weights[group.users] * gains
        at_most = np.minimum(top + blur, own_terms * (1 + 4 * EPSILON))
        absent = at_most <= NEGLIGIBLE * own_terms
        return None if (~absent & (top <= blur)).any() else cls(at_most, blur, absent)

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


def penalties(problem: Problem, charges: Floats, group: Group) -> Complexes:
    """`Σ ν Q` at each of the group's base stations, in the precision of the charges."""
    size, forms = group.signals.shape[-1], problem.constraints.forms
    sums = np.zeros((len(group.stations), size, size), np.result_type(charges, np.complex128))
    for place, bs in enumerate(group.stations.tolist()):
        if bs in forms:
            sums[place] = forms[bs].weighted(charges[forms[bs].rows])
    return sums


def _weights(duals: Floats, places: Indices, own_weights: Floats) -> Floats:
    return np.where(places[:, None] == np.arange(len(duals)), own_weights[:, None], -duals)


def _differences(problem: Problem, group: Group, duals: Floats, *, extended: bool) -> Complexes:
    """The matrix in the definition, for each user of the group.

    Adding the user's own term to one sum for its BS, and taking it out again, would cost digits.
    """
    duals = duals.astype(np.longdouble) if extended else duals
    serving_bs, stack, own_weights = (
        problem.serving_bs,
        problem.links.stack,
        duals / problem.sinr_target,
    )
    if stack is not None and (size := even_cell_size(serving_bs, len(stack))):
        shape, stations = (len(stack), 1, size), np.arange(len(stack))
        foreign = np.where(serving_bs == stations[:, None], 0.0, -duals)
        sums = (foreign[:, None, :] @ flat(stack))[serving_bs, 0]
        weights = np.where(np.eye(size), own_weights.reshape(shape), -duals.reshape(shape))
        sums += (weights @ flat(group.signals).reshape(len(stack), size, -1)).reshape(sums.shape)
    else:
        members, signals = np.arange(len(duals))[group.users], flat(group.signals)
        sums = np.empty(signals.shape, dtype=duals.dtype)
        for bs, at in cells(serving_bs[members]):
            (reached, matrices), users = problem.links.blocks[bs], members[at]
            foreign = np.where(serving_bs[reached] == bs, 0.0, -duals[reached])
            weights = np.where(np.eye(len(users)), own_weights[users], -duals[users])
            sums[at] = foreign @ flat(matrices) + weights @ signals[at]
    differences: Complexes = sums.view(np.clongdouble if extended else np.complex128)
    return differences.reshape(group.signals.shape)


def _extended_top(matrices: Complexes, rounded: Complexes, blur: Floats) -> Floats:
    """The top eigenvalues of extended-precision matrices, which LAPACK cannot take.

    In the eigenvectors of its rounded copy, a matrix is diagonal but for entries below `blur`.
    Raising its most negative entries cannot lower the top, and leaves little to round.
    Eigenvectors far below the top move it only to second order, so an allowance stands for them.
    """
    values, vectors = np.linalg.eigh(rounded)
    kept = int((values >= values[:, -1:] - _FAR * blur[:, None]).sum(axis=1).max())
    allowance = 4 * blur / _FAR * (kept < values.shape[1])
    vectors = vectors[:, :, -kept:]
    turned = (adjoint(vectors) @ (matrices @ vectors)).astype(np.complex128)
    index = np.arange(turned.shape[-1])
    floor = -blur[:, None] / EPSILON**0.5
    turned[:, index, index] = np.maximum(turned[:, index, index].real, floor)
    return np.asarray(top_eigenvalues(turned) + allowance)
