"""One BS's links to the C users that it reaches, in each of the forms that can hold them.

All forms have the same methods, and unpack as `users, matrices`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cellbeam.arrays import Complexes, Floats, Indices, Mask, traces
from cellbeam.maths import low_rank
from cellbeam.maths.gains import blocked_product, flat, loaded_outer, weighted_sum

Slots = Indices | Mask | slice  # some of a block's links


class Block(NamedTuple):
    """Whole matrices."""

    users: Indices  # [C], ascending
    matrices: Complexes  # [C, N, N], at this BS's own N

    @property
    def entries(self) -> Complexes:
        """What is held, with the links along its first axis."""
        return self.matrices

    def traces(self) -> Floats:
        return traces(self.matrices)

    def matrices_of(self, slots: Slots) -> Complexes:
        return self.matrices[slots]

    def at(self, users: Indices) -> Complexes:
        """A copy of these users' matrices, with zeros for those whom the BS does not reach."""
        return picked(self.users, self.matrices, users)

    def weighted_sum(self, weights: Floats) -> Complexes:
        """`Σ_c weights[..., c] · R_c`, in the precision of the weights."""
        return weighted_sum(weights, self.matrices)

    def beam_gains(self, beams: Complexes, loading: float = 0.0) -> Floats:
        """`[B, C]`: what each link passes of a watt on each beam, plus `loading` of its trace."""
        gains = blocked_product(flat(self.matrices), loaded_outer(beams, loading))
        return np.maximum(gains, 0.0, out=gains).T


@dataclass(frozen=True, eq=False)
class ThinBlock:
    """Factors, each standing for `F Fᴴ`."""

    users: Indices
    entries: Complexes  # [C, r, N]: each factor's columns. Zeros pad the lower ranks.

    @classmethod
    def of(cls, users: Indices, factors: Complexes) -> Self:
        return cls(users, np.ascontiguousarray(factors.swapaxes(1, 2)))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.users, self.matrices))

    @property
    def factors(self) -> Complexes:
        """`[C, N, r]`."""
        return self.entries.swapaxes(1, 2)

    @cached_property
    def matrices(self) -> Complexes:
        """Formed when first asked for, and then kept."""
        matrices = self.matrices_of(slice(None))
        matrices.flags.writeable = False
        return matrices

    @cached_property
    def span(self) -> "tuple[Complexes | None, ThinBlock]":
        """Orthonormal columns `[N, C r]` that span the links, and the links in those coordinates.

        None and the block itself, if that would be no smaller.
        """
        count, rank, size = self.entries.shape
        if count * rank >= size:
            return None, self
        basis, triangle = np.linalg.qr(self.entries.reshape(-1, size).T)
        coordinates = np.ascontiguousarray(triangle.T, np.complex128).reshape(count, rank, -1)
        return np.asarray(basis, np.complex128), ThinBlock(self.users, coordinates)

    @cached_property
    def _traces(self) -> Floats:
        parts = self.entries.reshape(len(self.entries), -1).view(np.float64)
        return np.asarray(np.vecdot(parts, parts))

    def traces(self) -> Floats:
        return self._traces

    def matrices_of(self, slots: Slots) -> Complexes:
        return low_rank.matrices_of(self.factors[slots])

    def at(self, users: Indices) -> Complexes:
        return low_rank.matrices_of(self.factors_at(users))

    def factors_at(self, users: Indices) -> Complexes:
        return picked(self.users, self.entries, users).swapaxes(1, 2)

    def weighted_sum(self, weights: Floats) -> Complexes:
        if weights.ndim > 1:
            return np.array([self.weighted_sum(each) for each in weights])
        return low_rank.weighted_sum(weights, self.factors)

    def beam_gains(self, beams: Complexes, loading: float = 0.0) -> Floats:
        gains = low_rank.beam_gains(self.factors, beams, 0.0)
        return gains + loading * self._traces if loading else gains


@dataclass(frozen=True, eq=False)
class ToeplitzBlock:
    """The first column of each matrix, which is all there is to a uniform linear array's."""

    users: Indices
    entries: Complexes  # [C, N]: `R[k, l]` is the entry `k − l`, or the conjugate of `l − k`

    @classmethod
    def found_in(cls, block: Block) -> Self | None:
        """None unless every Hermitian matrix is exactly of this kind."""
        if all(np.array_equal(each[1:, 1:], each[:-1, :-1]) for each in block.matrices):
            return cls(block.users, block.matrices[:, :, 0].copy())
        return None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.users, self.matrices))

    @property
    def matrices(self) -> Complexes:
        """A read-only view of 2N − 1 numbers each."""
        by_lag = np.concatenate([self.entries[:, :0:-1].conj(), self.entries], axis=1)
        return sliding_window_view(by_lag, self.entries.shape[1], axis=1)[:, :, ::-1]

    def traces(self) -> Floats:
        return np.asarray(self.entries[:, 0].real * self.entries.shape[1])

    def matrices_of(self, slots: Slots) -> Complexes:
        return _toeplitz(self.entries[slots])

    def at(self, users: Indices) -> Complexes:
        return _toeplitz(picked(self.users, self.entries, users))

    def weighted_sum(self, weights: Floats) -> Complexes:
        parts = weights @ self.entries.view(np.float64)
        return _toeplitz(parts.view(np.result_type(parts, np.complex128)))

    def beam_gains(self, beams: Complexes, loading: float = 0.0) -> Floats:
        # A gain is the product of the first column with the beam's autocorrelation.
        size = beams.shape[1]
        padded = np.concatenate([np.zeros((len(beams), size - 1)), beams.conj()], axis=1)
        overlaps = (padded.take(_lags(size).T, axis=1) @ beams[:, :, None])[:, :, 0]
        overlaps[:, 0] = overlaps[:, 0].real + loading * size
        overlaps[:, 1:] *= 2
        gains: Floats = overlaps.view(np.float64) @ self.entries.view(np.float64).T
        return np.maximum(gains, 0.0, out=gains)


AnyBlock = Block | ThinBlock | ToeplitzBlock


def taking(block: AnyBlock, slots: Slots, users: Indices | None = None) -> AnyBlock:
    """Some of the links, in the same form, with new numbers for their `users` if given."""
    return type(block)(block.users[slots] if users is None else users, block.entries[slots])


def joined(first: AnyBlock, second: AnyBlock) -> AnyBlock:
    """The links of both, which share no user. They are thin if both are."""
    order = (users := np.concatenate([first.users, second.users])).argsort()
    if isinstance(first, ThinBlock) and isinstance(second, ThinBlock):
        rank = max(first.entries.shape[1], second.entries.shape[1])
        parts = [with_rank(block, rank).entries for block in (first, second)]
        return ThinBlock(users[order], np.concatenate(parts)[order])
    return Block(users[order], np.concatenate([first.matrices, second.matrices])[order])


def with_rank(block: ThinBlock, rank: int) -> ThinBlock:
    """Padded with columns of zeros."""
    missing = rank - block.entries.shape[1]
    return ThinBlock(block.users, np.pad(block.entries, ((0, 0), (0, missing), (0, 0))))


def whole(block: AnyBlock) -> Block:
    return block if isinstance(block, Block) else Block(block.users, block.at(block.users))


def picked(reached: Indices, entries: Complexes, users: Indices) -> Complexes:
    places = reached.searchsorted(users).clip(max=len(reached) - 1)
    chosen: Complexes = entries[places]
    chosen[reached[places] != users] = 0.0
    return chosen


@lru_cache(maxsize=8)
def _lags(size: int) -> Indices:
    """`k − l` at `[k, l]`, counted from the most negative."""
    return np.subtract.outer(np.arange(size), np.arange(size)) + (size - 1)


def _toeplitz(columns: Complexes) -> Complexes:
    by_lag = np.concatenate([columns[..., :0:-1].conj(), columns], axis=-1)
    return by_lag.take(_lags(columns.shape[-1]), axis=-1)
