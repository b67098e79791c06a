"""Turns an array whose axes are known into each link's correlation matrix."""

from collections.abc import Iterator

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, adjoint, from_db, traces
from cellbeam.files.variables import Array
from cellbeam.importing.axes import LINK_ROLES, ROLES, Axes, Role
from cellbeam.maths.links import factors_pay

_BLOCK_ENTRIES = 2**21  # widened to double precision at a time


def arranged(array: Array, axes: Axes) -> Array:
    """A view as `[bs, cell, user, samples…, paths…, ant…]`, and then any `reim`."""
    array = array[tuple(role if isinstance(role, int) else slice(None) for role in axes.roles)]
    roles: list[Role] = [role for role in axes.roles if isinstance(role, str)]
    for role in LINK_ROLES:
        if role not in roles:
            array, roles = array[..., None], [*roles, role]
    # The sort is stable, so a matrix's rows stay ahead of its columns.
    return array.transpose(sorted(range(len(roles)), key=lambda axis: ROLES.index(roles[axis])))


def stays_thin(axes: Axes) -> bool:
    """Whether each link's vectors are so few that they serve as its factor."""
    columns, size = axes.count("bs") * axes.user_count * axes.antenna_count, axes.antenna_count
    return not axes.holds_matrices and factors_pay(size, columns * size, columns * axes.term_count)


def gains_of(matrices: Complexes) -> Floats:
    """Each one's trace, or NaN where that is not positive although the matrix is not zero."""
    with np.errstate(all="ignore"):
        gains = np.array(traces(matrices))
    suspects = ~(gains > 0)
    gains[suspects] = np.where(matrices[suspects].any(axis=(-2, -1)), np.nan, 0)
    return gains


class Correlator:
    """Users are numbered cell by cell. Whatever overflows is named when the problem is checked."""

    def __init__(
        self, channels: Array, axes: Axes, gain_db: Floats | None, convention: str
    ) -> None:
        self.axes, self._conjugates = axes, convention == "Hx"
        self._links, self._scales = arranged(channels.reshape(axes.shape), axes), None
        if gain_db is not None:
            with np.errstate(all="ignore"):
                scale = from_db(gain_db if axes.holds_matrices else gain_db / 2)
            self._scales = arranged(np.broadcast_to(scale, axes.shape), axes)

    def matrices(self, bs: int, users: Indices) -> Complexes:
        """The matrices `[len(users), N, N]` from one BS to these users."""
        size = self.axes.antenna_count
        matrices = np.empty((len(users), size, size), dtype=np.complex128)
        with np.errstate(all="ignore"):
            for at, block in self._blocks(bs, users):
                if self.axes.holds_matrices:
                    matrices[at] = block.reshape(len(block), -1, size, size).sum(axis=1)
                else:
                    columns = block.reshape(len(block), -1, size).swapaxes(1, 2)
                    matrices[at] = columns @ adjoint(columns)
            matrices /= self.axes.count("sample")
        return np.conjugate(matrices, out=matrices) if self._conjugates else matrices

    def factor_columns(self, bs: int, users: Indices) -> Complexes:
        """`[len(users), r, N]`: the columns of each link's factor, if the array holds vectors."""
        columns = np.empty((len(users), self.axes.term_count, self.axes.antenna_count), complex)
        with np.errstate(all="ignore"):
            for at, block in self._blocks(bs, users):
                columns[at] = block.reshape(len(block), -1, columns.shape[2])
            columns /= np.sqrt(self.axes.count("sample"))
        return np.conjugate(columns, out=columns) if self._conjugates else columns

    def gains(self) -> Floats:
        """`[M, U]`: each link's trace, without making its matrix. NaN where that cannot be one."""
        size, everyone = self.axes.antenna_count, np.arange(self.axes.user_count)
        gains = np.empty((self.axes.count("bs"), len(everyone)))
        with np.errstate(all="ignore"):
            for bs in range(len(gains)):
                for at, block in self._blocks(bs, everyone):
                    if self.axes.holds_matrices:
                        gains[bs, at] = gains_of(block.reshape(len(block), -1, size, size)).sum(1)
                    else:
                        entries = block.reshape(len(block), -1)
                        gains[bs, at] = np.vecdot(entries, entries).real
        return gains / self.axes.count("sample")

    def _blocks(self, bs: int, users: Indices) -> Iterator[tuple[slice, Complexes]]:
        size, terms = self.axes.antenna_count, self.axes.term_count
        entries = terms * size**2 if self.axes.holds_matrices else size * max(terms, size)
        step = max(_BLOCK_ENTRIES // entries, 1)
        for first in range(0, len(users), step):
            at = slice(first, first + step)
            yield at, self._block(bs, users[at])

    def _block(self, bs: int, users: Indices) -> Complexes:
        where = np.divmod(users, self.axes.count("user"))
        block: Complexes = self._links[bs][where].astype(np.complex128)
        if self._scales is not None:
            block *= self._scales[bs][where]
        return block[..., 0] + 1j * block[..., 1] if "reim" in self.axes.roles else block


class JointCorrelator(Correlator):
    """The vectors from all BSs, end to end, as those of one."""

    def __init__(self, apart: Correlator, antennas: Indices) -> None:
        shape = apart.axes.user_count, apart.axes.count("sample"), int(antennas.sum())
        self.axes, self._conjugates = Axes(("user", "sample", "ant"), shape), apart._conjugates
        self._apart, self._antennas = apart, antennas

    def _block(self, bs: int, users: Indices) -> Complexes:
        parts = (self._apart._block(each, users)[..., :n] for each, n in enumerate(self._antennas))
        return np.concatenate(list(parts), axis=-1)
