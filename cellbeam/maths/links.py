"""A network's channels as each BS holds them: the users that it reaches, and their matrices."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, traces
from cellbeam.maths import low_rank
from cellbeam.maths.gains import cells, weighted_sum

_SMALL_BYTES = 256 * 1024  # up to here one batched product beats a loop, however few links exist


class Block(NamedTuple):
    users: Indices  # [C], ascending
    matrices: Complexes  # [C, N, N], at this BS's own N

    def at(self, users: Indices) -> Complexes:
        """A copy of these users' matrices, with zeros for those whom the BS does not reach."""
        places = self.users.searchsorted(users).clip(max=len(self.users) - 1)
        matrices: Complexes = self.matrices[places]
        matrices[self.users[places] != users] = 0.0
        return matrices


class Table(NamedTuple):
    """Each link that exists, BS by BS."""

    bs: Indices
    user: Indices
    slot: Indices  # in its BS's block
    gain: Floats  # the trace


class Group(NamedTuple):
    """The users whose base stations have one antenna count."""

    users: Indices | slice
    stations: Indices
    owner: Indices  # each user's place in `stations`
    signals: Complexes  # each user's matrix from its own BS


class Links:
    """Read-only. `blocks` has the BSs that reach anyone, in order.

    Where most links exist and all BSs are alike, the blocks are views of `stack` `[M, U, N, N]`,
    and list every user.
    """

    def __init__(
        self,
        antennas: Indices,
        user_count: int,
        blocks: Mapping[int, Block] | None = None,
        stack: Complexes | None = None,
    ) -> None:
        self.antennas, self.user_count, self.stack = antennas, user_count, stack
        self._groups: tuple[bytes, list[Group]] | None = None
        if blocks is not None:
            self.blocks = {bs: blocks[bs] for bs in sorted(blocks) if len(blocks[bs].users)}
        for array in (antennas, stack, *(a for block in (blocks or {}).values() for a in block)):
            if array is not None:
                array.flags.writeable = False

    @classmethod
    def of_stack(cls, stack: Complexes) -> "Links":
        """The links of `[M, U, N, N]`. They keep that array, unless most of it is zero."""
        bs_count, user_count, antennas, _ = stack.shape
        whole = cls(np.full(bs_count, antennas), user_count, stack=stack)
        if stack.nbytes <= _SMALL_BYTES or 2 * np.count_nonzero(whole.gains) >= whole.gains.size:
            return whole
        return cls(whole.antennas, user_count, whole._kept(whole.gains > 0))

    @classmethod
    def of_blocks(cls, antennas: Indices, user_count: int, blocks: Mapping[int, Block]) -> "Links":
        links = cls(antennas, user_count, blocks)
        if links.is_even and links.dense_bytes <= _SMALL_BYTES:
            return cls(antennas, user_count, stack=links.dense())
        return links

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
        blocks = self.blocks if self.stack is None else None
        return Links, (self.antennas, self.user_count, blocks, self.stack)

    @cached_property
    def blocks(self) -> Mapping[int, Block]:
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
        return sum(block.matrices.nbytes for block in self.blocks.values())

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
        gain = np.concatenate([np.empty(0), *(traces(block.matrices) for block in blocks)])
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
        for bs, (users, matrices) in self.blocks.items():
            stack[bs, users, : self.antennas[bs], : self.antennas[bs]] = matrices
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
        if bs not in self.factors:
            return None
        return Block(self.blocks[bs].users, self.factors[bs]).at(users)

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
    def factors(self) -> dict[int, Complexes]:
        """Each block as factors `[C, N, r]`. Empty unless arrays are large and all ranks low."""
        found, most_rank = {}, low_rank.most_rank(self.most_antennas)
        for bs, block in self.blocks.items() if most_rank else ():
            if (factors := low_rank.factors_of(block.matrices, most_rank)) is None:
                return {}
            found[bs] = factors
        return found

    def own_factors(self, group: Group) -> Iterator[tuple[int, Indices, Complexes]]:
        """For each of its cells: its place in `stations`, its users, and their own links."""
        members = np.arange(self.user_count)[group.users]
        for place, at in cells(group.owner):
            bs, users = int(group.stations[place]), members[at]
            yield place, users, self.factors[bs][self.blocks[bs].users.searchsorted(users)]

    def weighted_sums(self, weights: Floats, stations: Indices) -> Complexes:
        """`Σ_u weights[u] · R[m, u]` for each of a group's stations."""
        if self.factors:
            reached = (
                (weights[self.blocks[bs].users], self.factors[bs]) for bs in stations.tolist()
            )
            return np.array([low_rank.weighted_sum(*each) for each in reached])
        if self.stack is not None:
            return weighted_sum(weights, self.stack)
        blocks = (self.blocks[bs] for bs in stations.tolist())
        return np.array([weighted_sum(weights[users], matrices) for users, matrices in blocks])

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
            bs: Block(places[at], self.blocks[bs].matrices[table.slot[rows[at]]])
            for bs, at in cells(table.bs[rows])
        }
        return Links.of_blocks(self.antennas, len(chosen), blocks)

    def with_floor(self, least_gains: Floats) -> "Links":
        """A copy without the links whose trace is below their user's entry in `least_gains`."""
        kept = (self.gains > 0) & (self.gains >= least_gains)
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
                parts.append([array[~is_new[old.users]] for array in old])
            if new := theirs.blocks.get(bs):
                parts.append([users[new.users], new.matrices])
            reached, matrices = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
            order = reached.argsort()
            blocks[bs] = Block(reached[order], matrices[order])
        return Links(self.antennas, self.user_count, blocks)

    @cached_property
    def _by_user(self) -> tuple[Indices, Indices]:
        """The table's rows in order of users, and where each user's begin."""
        order = self.table.user.argsort(kind="stable")
        return order, self.table.user[order].searchsorted(np.arange(self.user_count + 1))

    def _kept(self, kept: Any) -> dict[int, Block]:
        masks = ((bs, block, kept[bs, block.users]) for bs, block in self.blocks.items())
        return {bs: Block(block.users[mask], block.matrices[mask]) for bs, block, mask in masks}

    def _grouped(self, serving_bs: Indices) -> Iterator[Group]:
        if self.stack is not None:
            signals = self.stack[serving_bs, np.arange(self.user_count)]
            yield Group(slice(None), np.arange(len(self.stack)), serving_bs, signals)
            return
        for size in np.unique(self.antennas[serving_bs]).tolist():
            users = np.flatnonzero(self.antennas[serving_bs] == size)
            stations, owner = np.unique(serving_bs[users], return_inverse=True)
            signals = np.empty((len(users), size, size), dtype=np.complex128)
            for bs, at in cells(serving_bs[users]):
                signals[at] = self.at(bs, users[at])
            yield Group(users, stations, owner, signals)
