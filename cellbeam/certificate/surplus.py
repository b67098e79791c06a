"""A user's surplus: the top eigenvalue of `λ_u B_u / γ_u − Σ_{v≠u} λ_v R[b(u), v] − Σ ν Q`.

It is the most that a watt on that user's beam can add to the λ-weighted sum of SINR constraints,
less what the limits of `problem.constraints` charge for it.
"""

from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Indices, Mask, adjoint, traces
from cellbeam.certificate import thin_surplus
from cellbeam.certificate.rounding import EXTENDED_EPSILON
from cellbeam.maths import low_rank, packed
from cellbeam.maths.blocks import AnyBlock, ThinBlock
from cellbeam.maths.gains import cells, even_cell_size, flat
from cellbeam.maths.links import Group
from cellbeam.maths.pencil import top_eigenvalues
from cellbeam.problem import Problem

# A singular matrix has no sign in floating point. A surplus this far below the user's own term
# counts as none: it is worth 130 dB less than a beam pointed at that user.
NEGLIGIBLE = 1e-13
_FAR = 2.0**18  # times the rounding error, between two eigenvalues
_CLEAR = 1e9  # times the rounding error, at which a surplus needs no more digits
_CHUNK_ENTRIES = 2**20  # of the matrices that are formed at a time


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
        if problem.links.thin:
            for bs, users, slots, block in problem.links.thin_cells(problem.serving_bs):
                held, penalty = problem.links.blocks[bs], penalty_at(problem, bs, charges, extended)
                terms = duals[block.users], slots, own_weights[users], penalty
                whole._put(users, cls.of_block(held, *terms, extended=extended, thin=block))
            return whole
        for group in problem.links.groups(problem.serving_bs):
            differences = _differences(problem, group, duals, extended=extended)
            if charges is not None and charges.any():
                exact: Floats = charges.astype(differences.real.dtype)
                differences -= penalties(problem, exact, group)[group.owner]
            weights = own_weights[group.users]
            part = cls._of(differences, group.signals, weights, count, extended=extended)
            whole._put(group.users, part)
        return whole

    def _put(self, places: Indices | slice, part: "Surplus") -> None:
        self.at_most[places], self.absent[places] = part.at_most, part.absent
        self.rounding[places] = part.rounding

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
        block: AnyBlock,
        duals: Floats,
        places: Indices,
        own_weights: Floats,
        penalty: Complexes | None,
        *,
        extended: bool,
        thin: ThinBlock | None = None,
    ) -> "Surplus":
        """Of the users at `places` among one BS's C links, were it to serve them.

        `thin` is the block as factors, if it has any. Matrices are formed only for the users
        whom those leave in doubt.
        """
        count, is_exact = len(places), thin is block
        whole = cls(np.empty(count), np.empty(count), np.empty(count, dtype=bool))
        left = np.arange(count)
        if thin is not None and (not extended or (is_exact and penalty is None)):
            # Outside the span of the links, a beam adds nothing and costs nothing.
            thin = thin.span[1] if penalty is None else thin
            if extended:
                top, rounding = thin_surplus.by_amplitudes(thin, duals, places, own_weights)
            else:
                top, rounding = thin_surplus.by_powers(thin, duals, places, own_weights, penalty)
            own_terms = own_weights * thin.traces()[places]
            at_most = np.minimum(top + rounding, own_terms * (1 + 4 * EPSILON))
            whole = cls(at_most, rounding, at_most <= NEGLIGIBLE * own_terms)
            is_doubtful = top <= rounding
            if extended:  # where nulls are shallow, long matrices keep more digits than amplitudes
                long_blur = 16 * EXTENDED_EPSILON * (own_terms + duals @ thin.traces())
                is_doubtful |= rounding > np.maximum(top / _CLEAR, long_blur)
            if not len(left := (is_doubtful & ~whole.absent).nonzero()[0]):
                return whole
            block = thin if is_exact and not extended else block
        size = block.entries.shape[-1]
        exact: Floats = duals.astype(np.longdouble) if extended else duals
        for first in range(0, len(left), step := max(_CHUNK_ENTRIES // size**2, 1)):
            some = left[first : first + step]
            differences, signals = _differences_at(block, exact, places[some], own_weights[some])
            if penalty is not None:
                differences -= penalty
            part = cls._of(differences, signals, own_weights[some], len(duals), extended=extended)
            whole._put(some, part)
        return whole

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
    size, forms = group.size, problem.constraints.forms
    sums = np.zeros((len(group.stations), size, size), np.result_type(charges, np.complex128))
    for place, bs in enumerate(group.stations.tolist()):
        if bs in forms:
            sums[place] = forms[bs].weighted(charges[forms[bs].rows])
    return sums


def penalty_at(
    problem: Problem, bs: int, charges: Floats | None, extended: bool
) -> Complexes | None:
    """`Σ ν Q` at one BS, or None if that is zero."""
    forms = problem.constraints.forms.get(bs)
    if charges is None or forms is None or not (prices := charges[forms.rows]).any():
        return None
    return forms.weighted(prices.astype(np.longdouble) if extended else prices)


def _differences_at(
    block: AnyBlock, duals: Floats, places: Indices, own_weights: Floats
) -> tuple[Complexes, Complexes]:
    """`_differences` for some of one BS's links, and their matrices."""
    signals = terms = block.matrices_of(places)
    if isinstance(block, ThinBlock) and duals.dtype != np.float64:
        terms = low_rank.matrices_of(block.factors[places].astype(np.clongdouble))
    foreign = -duals
    foreign[places] = 0.0
    weights = _weights(duals[places], np.arange(len(places)), own_weights)
    own: Complexes = (weights @ terms.reshape(len(places), -1)).reshape(terms.shape)
    return block.weighted_sum(foreign) + own, signals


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
    is_plain = stack is not None and problem.links.compact is problem.links.blocks
    if stack is not None and is_plain and (size := even_cell_size(serving_bs, len(stack))):
        shape, stations = (len(stack), 1, size), np.arange(len(stack))
        foreign = np.where(serving_bs == stations[:, None], 0.0, -duals)
        sums = (foreign[:, None, :] @ flat(stack))[serving_bs, 0]
        weights = np.where(np.eye(size), own_weights.reshape(shape), -duals.reshape(shape))
        sums += (weights @ flat(group.signals).reshape(len(stack), size, -1)).reshape(sums.shape)
    else:
        members, signals = np.arange(len(duals))[group.users], flat(group.signals)
        sums = np.empty(signals.shape, dtype=duals.dtype)
        for bs, at in cells(serving_bs[members]):
            block, users = problem.links.compact[bs], members[at]
            foreign = np.where(serving_bs[block.users] == bs, 0.0, -duals[block.users])
            weights = np.where(np.eye(len(users)), own_weights[users], -duals[users])
            common = block.weighted_sum(foreign).reshape(-1).view(duals.dtype)
            sums[at] = common + weights @ signals[at]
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
