"""A network's channels as each BS holds them: the users that it reaches, and their matrices."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, Mask, traces
from cellbeam.maths import large_pencil, low_rank
from cellbeam.maths.blocks import AnyBlock, ThinBlock, ToeplitzBlock, joined, taking, whole
from cellbeam.maths.blocks import Block as Block
from cellbeam.maths.gains import cells, weighted_sum

_SMALL_BYTES = 256 * 1024  # up to here one batched product beats a loop, however few links exist
# A smaller array is quicker with matrices, so factors pay only once memory counts.
_MIN_THIN_ANTENNAS, _MANY_BYTES = 24, 64 * 1024**2


def factors_pay(antennas: int, matrix_entries: int, factor_entries: int) -> bool:
    """Whether to hold factors, given the largest array and how many numbers each form takes."""
    is_large = antennas >= _MIN_THIN_ANTENNAS or 16 * matrix_entries > _MANY_BYTES
    return is_large and 4 * factor_entries <= matrix_entries


def columns_pay(matrix_entries: int) -> bool:
    """Whether to hold only the first columns of Toeplitz matrices with this many entries."""
    return 16 * matrix_entries > _MANY_BYTES


class Table(NamedTuple):
    """Each link that exists, BS by BS."""

    bs: Indices
    user: Indices
    slot: Indices  # in its BS's block
    gain: Floats  # the trace


@dataclass(frozen=True)
class Group:
    """The users whose base stations have one antenna count."""

    users: Indices | slice
    stations: Indices
    owner: Indices  # each user's place in `stations`
    size: int  # that count
    _signals: Callable[[], Complexes]

    @cached_property
    def signals(self) -> Complexes:
        """Each user's matrix from its own BS, formed when first asked for."""
        return self._signals()


class ThinCell(NamedTuple):
    """A BS that has users, and thin links."""

    bs: int
    users: Indices
    slots: Indices  # theirs, in the block
    block: ThinBlock

    @property
    def factors(self) -> Complexes:
        """`[K, N, r]`: the users' own links."""
        return self.block.entries[self.slots].swapaxes(1, 2)


class Links:
    """Read-only. `blocks` has the BSs that reach anyone, in order.

    Where most links exist and all BSs are alike, the blocks are views of `stack` `[M, U, N, N]`,
    and list every user. Where `is_thin`, they all hold factors, and no matrix exists until
    someone asks for it.
    """

    def __init__(
        self,
        antennas: Indices,
        user_count: int,
        blocks: Mapping[int, AnyBlock] | None = None,
        stack: Complexes | None = None,
    ) -> None:
        self.antennas, self.user_count, self.stack = antennas, user_count, stack
        self._groups: tuple[bytes, list[Group]] | None = None
        self._cells: tuple[bytes, list[ThinCell]] | None = None
        self.is_thin = False
        if blocks is not None:
            self.blocks = {bs: blocks[bs] for bs in sorted(blocks) if len(blocks[bs].users)}
            self.is_thin = {*map(type, self.blocks.values())} == {ThinBlock}
        held = (a for block in (blocks or {}).values() for a in (block.users, block.entries))
        for array in (antennas, stack, *held):
            if array is not None:
                array.flags.writeable = False

    @classmethod
    def of_stack(cls, stack: Complexes) -> "Links":
        """The links of `[M, U, N, N]`. They keep that array, unless most of it is zero."""
        bs_count, user_count, antennas, _ = stack.shape
        links = cls(np.full(bs_count, antennas), user_count, stack=stack)
        if stack.nbytes <= _SMALL_BYTES or 2 * np.count_nonzero(links.gains) >= links.gains.size:
            return links
        return cls(links.antennas, user_count, links._kept(links.table.gain > 0))

    @classmethod
    def of_blocks(
        cls, antennas: Indices, user_count: int, blocks: Mapping[int, AnyBlock]
    ) -> "Links":
        if any(isinstance(block, ToeplitzBlock) for block in blocks.values()):
            entries = sum(len(b.users) * b.entries.shape[-1] ** 2 for b in blocks.values())
            blocks = blocks if columns_pay(entries) else {m: whole(b) for m, b in blocks.items()}
        links = cls(antennas, user_count, blocks)
        if not links.is_thin and links.is_even and links.dense_bytes <= _SMALL_BYTES:
            return cls(antennas, user_count, stack=links.dense())
        return links

    @classmethod
    def of_factors(
        cls, antennas: Indices, user_count: int, blocks: Mapping[int, ThinBlock]
    ) -> "Links":
        """They stay thin if that pays, and otherwise become matrices."""
        shapes = [block.entries.shape for block in blocks.values()]
        entries = sum(c * n * n for c, _, n in shapes), sum(c * r * n for c, r, n in shapes)
        if factors_pay(int(antennas.max()), *entries):
            return cls(antennas, user_count, blocks)
        return cls(antennas, user_count, blocks).as_matrices()

    def as_matrices(self) -> "Links":
        """The same links, held whole."""
        blocks = self.blocks
        if self.is_even and 2 * len(self.table.bs) >= len(self.antennas) * self.user_count:
            return Links.of_stack(self.dense())
        return Links.of_blocks(
            self.antennas, self.user_count, {m: whole(blocks[m]) for m in blocks}
        )

    def as_factors(self) -> "Links":
        """The same links held as factors, if those match them to rounding, and pay."""
        size = self.most_antennas
        if not factors_pay(size, self.held_bytes // 16, 0) or not (found := self._thin(size // 4)):
            return self
        return Links(self.antennas, self.user_count, found)

    @classmethod
    def of_padded(cls, stack: Complexes, antennas: Indices) -> "Links":
        """`antennas` counts only if they differ."""
        if antennas.min() == antennas.max():
            return cls.of_stack(stack)
        users = np.arange(stack.shape[1])
        blocks = {bs: Block(users, stack[bs, :, :n, :n].copy()) for bs, n in enumerate(antennas)}
        return cls(antennas, len(users), blocks)

    @classmethod
    def of_user(cls, antennas: Indices, matrices: Mapping[int, Complexes]) -> "Links":
        """One user's, by BS."""
        user = np.zeros(1, dtype=np.intp)
        return cls(antennas, 1, {bs: Block(user, matrix[None]) for bs, matrix in matrices.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        blocks = None
        if self.stack is None:  # without what they have worked out
            blocks = {bs: type(b)(b.users, b.entries) for bs, b in self.blocks.items()}
        return Links, (self.antennas, self.user_count, blocks, self.stack)

    @cached_property
    def blocks(self) -> Mapping[int, AnyBlock]:
        assert self.stack is not None
        users = np.arange(self.user_count)
        return {bs: Block(users, matrices) for bs, matrices in enumerate(self.stack)}

    @cached_property
    def most_antennas(self) -> int:
        return int(self.antennas.max())

    @cached_property
    def is_even(self) -> bool:
        return int(self.antennas.min()) == self.most_antennas

    @property
    def dense_bytes(self) -> int:
        return 16 * len(self.antennas) * self.user_count * self.most_antennas**2

    @property
    def held_bytes(self) -> int:
        return sum(block.entries.nbytes for block in self.blocks.values())

    @cached_property
    def gains(self) -> Floats:
        """`[M, U]`: each link's trace. In a large network, `table` costs far less."""
        if self.stack is not None:
            return np.ascontiguousarray(traces(self.stack))
        gains, table = np.zeros((len(self.antennas), self.user_count)), self.table
        gains[table.bs, table.user] = table.gain
        return gains

    @cached_property
    def table(self) -> Table:
        if self.stack is not None:
            bs, user = np.nonzero(self.gains)
            return Table(bs, user, user, self.gains[bs, user])
        blocks, nothing = self.blocks.values(), np.empty(0, np.intp)
        gain = np.concatenate([np.empty(0), *(block.traces() for block in blocks)])
        bs = np.repeat(np.array([*self.blocks], np.intp), [len(block.users) for block in blocks])
        user = np.concatenate([nothing, *(block.users for block in blocks)])
        slot = np.concatenate([nothing, *(np.arange(len(block.users)) for block in blocks)])
        return Table(bs[gain > 0], user[gain > 0], slot[gain > 0], gain[gain > 0])

    def dense(self) -> Complexes:
        """`[M, U, N, N]`, padded with zeros to the largest BS."""
        return self._padded if self.stack is None else self.stack

    @cached_property
    def _padded(self) -> Complexes:
        size = self.most_antennas
        stack = np.zeros((len(self.antennas), self.user_count, size, size), dtype=np.complex128)
        for bs, block in self.blocks.items():
            used = slice(self.antennas[bs])
            stack[bs, block.users, used, used] = block.matrices_of(slice(None))
        stack.flags.writeable = False
        return stack

    def at(self, bs: int, users: Indices) -> Complexes:
        if self.stack is not None:
            return np.asarray(self.stack[bs, users])
        if bs in self.blocks:
            return self.blocks[bs].at(users)
        return np.zeros((len(users), self.antennas[bs], self.antennas[bs]), dtype=np.complex128)

    def factors_at(self, bs: int, users: Indices) -> Complexes | None:
        """A copy of these users' factors `[K, N, r]`, or None if the BS's links are not thin.

        Zero columns pad the lower ranks, and users whom the BS does not reach have only zeros.
        """
        return self.thin[bs].factors_at(users) if bs in self.thin else None

    def gains_to(self, user: int) -> Floats:
        """`[M]`: the trace of the link from each BS."""
        table, gains = self.table, np.zeros(len(self.antennas))
        gains[table.bs[table.user == user]] = table.gain[table.user == user]
        return gains

    def own_gains(self, serving_bs: Indices) -> Floats:
        """`[U]`: the trace of each user's link from its own BS."""
        if self.stack is not None:
            return self.gains[serving_bs, np.arange(self.user_count)]
        table, gains = self.table, np.zeros(self.user_count)
        own = serving_bs[table.user] == table.bs
        gains[table.user[own]] = table.gain[own]
        return gains

    def groups(self, serving_bs: Indices) -> list[Group]:
        if self._groups is None or self._groups[0] != serving_bs.tobytes():
            self._groups = serving_bs.tobytes(), list(self._grouped(serving_bs))
        return self._groups[1]

    @cached_property
    def thin(self) -> Mapping[int, ThinBlock]:
        """Each block as factors: those held, or those that match a large array's to rounding.

        Empty unless all ranks are low.
        """
        return self._thin(low_rank.most_rank(self.most_antennas))

    def _thin(self, most_rank: int) -> dict[int, ThinBlock]:
        found = {}
        for bs, block in self.blocks.items() if most_rank or self.is_thin else ():
            if isinstance(block, ThinBlock):
                found[bs] = block
            elif (factors := low_rank.factors_of(block.matrices, most_rank)) is not None:
                found[bs] = ThinBlock.of(block.users, factors)
            else:
                return {}
        return found

    @cached_property
    def factors(self) -> dict[int, Complexes]:
        """Those of `thin`, `[C, N, r]` for each BS."""
        return {bs: block.factors for bs, block in self.thin.items()}

    @cached_property
    def compact(self) -> Mapping[int, AnyBlock]:
        """Each block in the form that is quickest to work with."""
        if self.thin or self.most_antennas < large_pencil.MIN_ANTENNAS:
            return self.thin or self.blocks
        return {
            bs: (isinstance(block, Block) and ToeplitzBlock.found_in(block)) or block
            for bs, block in self.blocks.items()
        }

    def thin_cells(self, serving_bs: Indices) -> list[ThinCell]:
        """Empty unless the links are `thin`."""
        if self._cells is None or self._cells[0] != serving_bs.tobytes():
            found, everyone = [], np.arange(self.user_count)
            for bs, at in cells(serving_bs) if self.thin else ():
                block, users = self.thin[bs], everyone[at]
                found.append(ThinCell(bs, users, block.users.searchsorted(users), block))
            self._cells = serving_bs.tobytes(), found
        return self._cells[1]

    def own_modes(self, serving_bs: Indices) -> Iterator[tuple[Indices | slice, Floats, Complexes]]:
        """Some users at a time: their own links' eigenvalues, ascending, and top eigenvectors.

        Eigenvalues that are zero may be left out.
        """
        for cell in (thin_cells := self.thin_cells(serving_bs)):
            values, vectors = low_rank.modes(cell.factors)
            yield cell.users, values, vectors[:, :, -1]
        for group in () if thin_cells else self.groups(serving_bs):
            values, vectors = np.linalg.eigh(group.signals)
            yield group.users, values, vectors[:, :, -1]

    def weighted_sums(self, weights: Floats, stations: Indices) -> Complexes:
        """`Σ_u weights[u] · R[m, u]` for each of a group's stations."""
        if self.stack is not None and self.most_antennas < large_pencil.MIN_ANTENNAS:
            return weighted_sum(weights, self.stack)
        blocks = (self.compact[bs] for bs in stations.tolist())
        return np.array([block.weighted_sum(weights[block.users]) for block in blocks])

    def with_users(self, chosen: Indices) -> "Links":
        """Numbered anew in that order. Its work is linear in their links."""
        if self.stack is not None:
            is_run = chosen[0] >= 0 and bool((np.diff(chosen) == 1).all())
            run = slice(chosen[0], chosen[-1] + 1)
            stack = self.stack[:, run] if is_run else np.take(self.stack, chosen, axis=1)
            return Links(self.antennas, len(chosen), stack=stack)
        table, (order, starts), chosen = self.table, self._by_user, chosen % self.user_count
        rows = np.concatenate([order[starts[user] : starts[user + 1]] for user in chosen.tolist()])
        places = np.repeat(np.arange(len(chosen)), starts[chosen + 1] - starts[chosen])
        blocks = {
            bs: taking(self.blocks[bs], table.slot[rows[at]], places[at])
            for bs, at in cells(table.bs[rows])
        }
        return Links.of_blocks(self.antennas, len(chosen), blocks)

    def with_floor(self, least_gains: Floats) -> "Links":
        """A copy without the links whose trace is below their user's entry in `least_gains`."""
        kept = self.table.gain >= least_gains[self.table.user]
        return Links.of_blocks(self.antennas, self.user_count, self._kept(kept))

    def replacing(self, users: Indices, theirs: "Links") -> "Links":
        """A copy with new links for these users, whom `theirs` numbers from 0."""
        if self.stack is not None:
            stack = self.stack.copy()
            stack[:, users] = theirs.dense()
            return Links(self.antennas, self.user_count, stack=stack)
        is_new, blocks = np.isin(np.arange(self.user_count), users), {}
        for bs in {*self.blocks, *theirs.blocks}:
            parts = []
            if old := self.blocks.get(bs):
                parts.append(taking(old, ~is_new[old.users]))
            if new := theirs.blocks.get(bs):
                order = (numbers := users[new.users]).argsort()
                parts.append(taking(new, order, numbers[order]))
            block = joined(*parts) if len(parts) == 2 else parts[0]
            blocks[bs] = block if self.is_thin == theirs.is_thin else whole(block)
        return Links(self.antennas, self.user_count, blocks)

    @cached_property
    def _by_user(self) -> tuple[Indices, Indices]:
        """The table's rows in order of users, and where each user's begin."""
        order = self.table.user.argsort(kind="stable")
        return order, self.table.user[order].searchsorted(np.arange(self.user_count + 1))

    def _kept(self, kept: Mask) -> dict[int, AnyBlock]:
        """With only these rows of the table."""
        stations, slots = self.table.bs[kept], self.table.slot[kept]
        starts = stations.searchsorted(np.arange(len(self.antennas) + 1))
        return {bs: taking(b, slots[starts[bs] : starts[bs + 1]]) for bs, b in self.blocks.items()}

    def _grouped(self, serving_bs: Indices) -> Iterator[Group]:
        if self.stack is not None:
            signals = partial(
                self.stack.__getitem__, (serving_bs.copy(), np.arange(self.user_count))
            )
            yield Group(
                slice(None), np.arange(len(self.stack)), serving_bs, self.most_antennas, signals
            )
            return
        for size in np.unique(self.antennas[serving_bs]).tolist():
            users = np.flatnonzero(self.antennas[serving_bs] == size)
            stations, owner = np.unique(serving_bs[users], return_inverse=True)
            own = partial(_own_matrices, self.blocks, users, serving_bs[users], size)
            yield Group(users, stations, owner, size, own)


def _own_matrices(
    blocks: Mapping[int, AnyBlock], users: Indices, serving_bs: Indices, size: int
) -> Complexes:
    signals = np.zeros((len(users), size, size), dtype=np.complex128)
    for bs, at in cells(serving_bs):
        if bs in blocks:
            signals[at] = blocks[bs].at(users[at])
    return signals
