"""A problem as the search for sum rate sees it: S designs at once, on a leading axis.

Each user's links are divided by its noise, and each limit by its bound.
"""

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Indices, adjoint, traces
from cellbeam.certificate.rounding import blur
from cellbeam.certificate.usage import most_power_w
from cellbeam.errors import InputError
from cellbeam.maths import pencil
from cellbeam.maths.blocks import ThinBlock
from cellbeam.maths.network_gains import network_gains
from cellbeam.problem import Problem

MAX_USERS = 2000  # each step solves a dense U × U system for each design
_RANK_ONE = 1e-13  # the share of a link's trace that its vector may leave out
_SINGULAR = 1e-12


def total_bounds_w(problem: Problem) -> Floats:
    """`[M]`: a total that the limits keep each BS with users under. Raises InputError."""
    most_w, table = most_power_w(problem).copy(), problem.constraints
    for bs in np.unique(problem.serving_bs[np.isinf(most_w[problem.serving_bs])]).tolist():
        if forms := table.forms.get(bs):
            sizes = np.linalg.eigvalsh(forms.weighted(1 / table.bounds_w[forms.rows]))
            if sizes[0] > _SINGULAR * sizes[-1]:
                most_w[bs] = len(forms.rows) / sizes[0]
                continue
        raise InputError(
            f"sum-rate needs a power cap (max_power_w, or on all its antennas) on each BS that "
            f"has users, and BS {bs} has none: more power would always give more rate"
        )
    return most_w


class RateModel:
    """Its limits are a cap on each of `stations`, and then the rows of `problem.constraints`."""

    def __init__(self, problem: Problem) -> None:
        count = problem.user_count
        if count > MAX_USERS:
            raise InputError(f"sum-rate takes up to {MAX_USERS:,} users, and there are {count:,}")
        weights = np.ones(count) if problem.rate_weights is None else problem.rate_weights
        if not weights.any():
            raise InputError("rate_weights are all 0, so no design is better than another")
        self.problem, self.weight_unit = problem, float(weights.max())
        self.weights: Floats = weights / self.weight_unit
        self.stations, self.owner = np.unique(problem.serving_bs, return_inverse=True)
        self.totals_w = total_bounds_w(problem)[self.stations]
        # A cap that never binds stands in for a missing one, so that every beam has a price.
        stated_w = np.inf if problem.max_power_w is None else problem.max_power_w[self.stations]
        self.caps_w = np.where(np.isfinite(stated_w), stated_w, 2 * self.totals_w)
        is_own = self.owner == np.arange(len(self.stations))[:, None]
        self._cap_loads = is_own / self.caps_w[:, None]
        self._seat = is_own.cumsum(axis=1)[self.owner, np.arange(count)] - 1  # within its cell
        self._members = np.zeros((len(self.stations), self._seat.max() + 1), np.intp)
        self._members[self.owner, self._seat] = np.arange(count)
        self._vectors = self._link_vectors()

    def gains(self, beams: Complexes) -> Floats:
        """`[S, U, U]`: what user u hears of a watt on beam v, over its noise."""
        problem = self.problem
        if self._vectors is None:
            each = (network_gains(problem.links, problem.serving_bs, one) for one in beams)
            dense = [g if isinstance(g, np.ndarray) else g.toarray() for g in each]
            return np.asarray(np.array(dense) / problem.noise_w[:, None])
        heard = (beams[:, self._members].conj() @ self._vectors)[:, self.owner, self._seat]
        return np.asarray(heard.real**2 + heard.imag**2).swapaxes(1, 2)

    def loads(self, beams: Complexes) -> Floats:
        """`[S, L, U]`: the share of each limit that a watt on each beam takes."""
        table, first = self.problem.constraints, len(self.stations)
        loads = np.zeros((len(beams), first + len(table), len(self.owner)))
        loads[:, :first] = self._cap_loads
        for place, bs in enumerate(self.stations.tolist() if table else ()):
            if forms := table.forms.get(bs):
                users, size = np.flatnonzero(self.owner == place), table.antennas[bs]
                taken = forms.loads(beams[:, users, :size].reshape(-1, size)) + blur(self.problem)
                taken = (taken / table.bounds_w[forms.rows, None]).reshape(
                    len(taken), -1, len(users)
                )
                loads[:, first + forms.rows[:, None], users] = taken.swapaxes(0, 1)
        return loads

    def best_beams(self, duals: Floats, prices: Floats) -> Complexes:
        """`[S, U, N]`: each user's top eigenvector against `Σ_l ν_l Q_l + Σ_v λ_v R_v`."""
        vectors, problem = self._vectors, self.problem
        if vectors is None:
            return self._full_rank_beams(duals, prices)
        size, count = vectors.shape[1:]
        if size > count and not problem.constraints:  # the Gram matrix is the smaller
            mixing = duals[:, None, :, None] * (adjoint(vectors) @ vectors)
            _add_to_diagonals(mixing, prices / self.caps_w)
            picks = np.eye(count)[self._members].swapaxes(1, 2)
            beams = vectors @ np.linalg.solve(mixing, picks[None])
        else:
            covariances = (vectors * duals[:, None, None, :]) @ adjoint(vectors)
            self._add_prices(covariances, np.arange(len(self.stations)), prices)
            own = vectors[np.arange(len(vectors))[:, None], :, self._members]
            beams = np.linalg.solve(covariances, own.swapaxes(1, 2)[None])
        return pencil.unit(beams.swapaxes(2, 3)[:, self.owner, self._seat])

    def best_gains(self) -> Floats:
        """`[U]`: the most that any beam delivers to its own user, over the noise."""
        problem, gains = self.problem, np.empty(len(self.owner))
        if self._vectors is not None:
            return problem.links.own_gains(problem.serving_bs) / problem.noise_w
        for group in problem.links.groups(problem.serving_bs):
            gains[group.users] = pencil.top_eigenvalues(group.signals)
        return gains / problem.noise_w

    def _full_rank_beams(self, duals: Floats, prices: Floats) -> Complexes:
        problem, links = self.problem, self.problem.links
        beams = np.zeros((*duals.shape, problem.antenna_count), np.complex128)
        for group in links.groups(problem.serving_bs):
            sums = [links.weighted_sums(each / problem.noise_w, group.stations) for each in duals]
            busy, owner = np.unique(group.owner, return_inverse=True)
            covariances = np.array(sums)[:, busy]
            self._add_prices(covariances, self.stations.searchsorted(group.stations[busy]), prices)
            for design, each in zip(beams, covariances, strict=True):
                found = pencil.top_eigenpairs(each, group.signals, owner)[1]
                design[group.users, : found.shape[1]] = found
        return beams

    def _add_prices(self, covariances: Complexes, places: Indices, prices: Floats) -> None:
        table, first = self.problem.constraints, len(self.stations)
        for at, bs in enumerate(self.stations[places].tolist() if table else ()):
            if forms := table.forms.get(bs):
                charges = prices[:, first + forms.rows] / table.bounds_w[forms.rows]
                size = table.antennas[bs]
                covariances[:, at, :size, :size] += [forms.weighted(each) for each in charges]
        _add_to_diagonals(covariances, prices[:, places] / self.caps_w[places])

    def _link_vectors(self) -> Complexes | None:
        """`[stations, N, U]`, if every link has rank one."""
        problem = self.problem
        shape = len(self.stations), problem.antenna_count, problem.user_count
        vectors = np.zeros(shape, np.complex128)
        for place, bs in enumerate(self.stations.tolist()):
            block = problem.links.blocks[bs]
            if isinstance(block, ThinBlock) and block.entries.shape[1] == 1:
                vectors[place][: problem.bs_antennas[bs], block.users] = block.entries[:, 0].T
                continue
            users, matrices = block.users, block.matrices_of(slice(None))
            diagonals = matrices.diagonal(axis1=1, axis2=2).real
            peaks = np.sqrt(np.maximum(diagonals.max(axis=1, keepdims=True), 1e-300))
            columns = matrices[np.arange(len(users)), :, diagonals.argmax(axis=1)] / peaks
            if (np.vecdot(columns, columns).real < (1 - _RANK_ONE) * diagonals.sum(axis=1)).any():
                return None
            vectors[place][: columns.shape[1], users] = columns.T
        return np.asarray(vectors / np.sqrt(problem.noise_w))


def _add_to_diagonals(matrices: Complexes, levels: Floats) -> None:
    """Never so little that rounding leaves a matrix singular."""
    levels = np.maximum(levels, 4 * EPSILON * traces(matrices))
    np.einsum("...ii->...i", matrices)[...] += levels[..., None]
