"""The few things done to a `[U, U]` matrix that differ when it is sparse.

scipy is imported only when one is, which takes hundreds of users.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellbeam.arrays import Floats, Indices

Matrix = Any  # a numpy array or a scipy sparse array; both have `@`, `.T` and `.diagonal()`


def sparse_rows(parts: Iterable[tuple[Indices, Indices, Floats]], size: int) -> Matrix:
    """A sparse matrix of dense blocks, each with its own rows and its ascending columns."""
    from scipy.sparse import csr_array

    rows, columns, values = zip(*parts, strict=True)
    shapes = [(len(own), reached) for own, reached in zip(rows, columns, strict=True)]
    lengths = np.concatenate([[0], *(np.full(count, len(reached)) for count, reached in shapes)])
    indices = np.concatenate([np.tile(reached, count) for count, reached in shapes], dtype=np.int32)
    data = np.concatenate([block.ravel() for block in values])
    matrix = csr_array((data, indices, lengths.cumsum().astype(np.int32)), shape=(size, size))
    order = np.concatenate(rows).argsort()
    return matrix if (order == np.arange(size)).all() else matrix[order]


def scaled(matrix: Matrix, rows: Floats | None = None, columns: Floats | None = None) -> Matrix:
    """A new matrix, with each row and each column times its factor."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if columns is None else matrix * columns
        return matrix if rows is None else matrix * rows[:, None]
    matrix = matrix.copy()
    along, across = (rows, columns) if matrix.format == "csr" else (columns, rows)
    if across is not None:
        matrix.data *= across[matrix.indices]
    if along is not None:
        matrix.data *= np.repeat(along, np.diff(matrix.indptr))
    return matrix


def set_diagonal(matrix: Matrix, values: Floats | float) -> None:
    if isinstance(matrix, np.ndarray):
        matrix.flat[:: len(matrix) + 1] = values
    else:
        outer = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        matrix.data[matrix.indices == outer] = values  # each user has its own link


def solve_shifted(matrix: Matrix, shift: float, right: Floats) -> Floats:
    """Solve `shift · x = matrix @ x + right`. Raises LinAlgError, and may overwrite `matrix`."""
    if isinstance(matrix, np.ndarray):
        np.negative(matrix, out=matrix)
        matrix.flat[:: len(matrix) + 1] += shift
        return np.asarray(np.linalg.solve(matrix, right), dtype=np.float64)
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    try:
        system = (shift * eye_array(matrix.shape[0]) - matrix).tocsc()
        # The pattern is nearly symmetric, and the diagonal makes good pivots.
        factors = splu(system, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    return np.asarray(factors.solve(right))


@dataclass(frozen=True)
class PlusRankOne:
    """`base + outer(column, row)`, which would no longer be sparse if it were formed."""

    base: Matrix
    column: Floats
    row: Floats

    @property
    def T(self) -> "PlusRankOne":
        return PlusRankOne(self.base.T, self.row, self.column)

    def __matmul__(self, vector: Floats) -> Floats:
        return np.asarray(self.base @ vector + self.column * (self.row @ vector))

    def __truediv__(self, divisor: float) -> "PlusRankOne":
        return PlusRankOne(self.base / divisor, self.column / divisor, self.row)


def plus_rank_one(matrix: Matrix, column: Floats, row: Floats) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix + np.outer(column, row)
    return PlusRankOne(matrix, column, row)
