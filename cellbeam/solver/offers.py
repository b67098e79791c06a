"""Which base stations would serve a user for a lower dual than its own does.

The dual that user u needs at BS m is `γ (1/e − λ)`, for the top eigenvalue `e` of the pencil
`(R[m,u], A_m)`. Only `e` depends on the BS, so offers are compared by it, with no cancellation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, adjoint, traces
from cellbeam.maths import pencil
from cellbeam.maths.blocks import AnyBlock, Block, ThinBlock
from cellbeam.maths.gains import cells, flat
from cellbeam.problem import Problem, choices, derived

_TIED = 1e-12


class Offers(NamedTuple):
    """Those that beat the user's own BS, each user's best ahead of its others."""

    bs: Indices
    user: Indices
    saving: Floats  # as a share of the user's dual

    @property
    def best(self) -> Indices:
        """The place of each user's best offer."""
        return np.unique(self.user, return_index=True)[1]


def better_offers(problem: Problem, duals: Floats, prices: Floats) -> Offers:
    """`prices` has one for each limit, as `loads` lists them."""
    table, blocks = choices(problem), problem.links.compact
    whitening = _whitening(problem, duals, prices)

    def tops(rows: Indices, top: Callable[[Complexes], Floats] = pencil.top_eigenvalues) -> Floats:
        found = np.empty(len(rows))
        for bs, at in cells(table.bs[rows]) if len(rows) else ():
            found[at] = top(_whitened(blocks[bs], table.slot[rows[at]], whitening[bs]))
        return found

    is_own, own = table.bs == problem.serving_bs[table.user], np.zeros(len(duals))
    own[table.user[is_own]] = tops(np.flatnonzero(is_own), _top_at_least)
    # The trace bounds the top eigenvalue, and rules out most links for one product each.
    at_most, starts = np.empty(len(is_own)), table.bs.searchsorted(range(problem.bs_count + 1))
    for bs, whiten in whitening.items():
        at = slice(starts[bs], starts[bs + 1])
        if isinstance(block := blocks[bs], Block):
            at_most[at] = (flat(block.matrices) @ flat(adjoint(whiten) @ whiten))[table.slot[at]]
        else:
            at_most[at] = block.beam_gains(whiten.conj()).sum(axis=0)[table.slot[at]]
    is_rival = ~is_own & (at_most > own[table.user])
    courted = np.flatnonzero(is_own & np.isin(table.user, table.user[is_rival]))
    own[table.user[courted]] = tops(courted)
    rows = np.flatnonzero(is_rival & (at_most > own[table.user]))
    theirs = tops(rows)
    order = np.argsort(-theirs, kind="stable")
    order = order[theirs[order] > own[table.user[rows[order]]] * (1 + _TIED)]
    rows, theirs = rows[order], theirs[order]
    users = table.user[rows]
    saving = (1 - own[users] / theirs) / np.maximum(1 - own[users] * duals[users], _TIED)
    return Offers(table.bs[rows], users, saving.clip(0, 1))


def with_moves(problem: Problem, offers: Offers, taken: Indices) -> Problem:
    """`problem` once these offers are taken. It is the same object if there are none."""
    if not len(taken):
        return problem
    serving_bs = problem.serving_bs.copy()
    serving_bs[offers.user[taken]] = offers.bs[taken]
    return served_by(problem, serving_bs)


def at_best_offers(problem: Problem, duals: Floats, prices: Floats) -> Problem:
    offers = better_offers(problem, duals, prices)
    return with_moves(problem, offers, offers.best)


def served_by(problem: Problem, serving_bs: Indices) -> Problem:
    serving_bs = serving_bs.copy()
    serving_bs.flags.writeable = False
    return derived(problem, serving_bs=serving_bs)


def _whitened(block: AnyBlock, slots: Indices, whiten: Complexes) -> Complexes:
    """Matrices with the eigenvalues of the whitened links, but for any zeros."""
    if isinstance(block, ThinBlock):
        columns = block.entries[slots] @ whiten.T
        return columns @ adjoint(columns)
    return whiten @ block.matrices_of(slots) @ adjoint(whiten)


def _top_at_least(matrices: Complexes) -> Floats:
    """The mean of the eigenvalues, each weighted by itself."""
    entries, sums = flat(matrices), np.maximum(traces(matrices), 1e-300)
    return np.asarray(np.vecdot(entries / sums[:, None], entries))


def _whitening(problem: Problem, duals: Floats, prices: Floats) -> dict[int, Complexes]:
    """The inverse Cholesky factor of `A_m`, for each BS that reaches anyone."""
    forms, charges = problem.constraints.forms, prices[problem.bs_count :]
    by_size: dict[int, dict[int, Complexes]] = {}
    for bs, block in problem.links.compact.items():
        total = block.weighted_sum(duals[block.users])
        if bs in forms:
            total += forms[bs].weighted(charges[forms[bs].rows])
        by_size.setdefault(len(total), {})[bs] = total
    found: dict[int, Complexes] = {}
    for size, sums in by_size.items():
        covariances = np.array([*sums.values()]) + prices[[*sums], None, None] * np.eye(size)
        found |= zip(sums, pencil.inverse(pencil.cholesky(covariances)), strict=True)
    return found
