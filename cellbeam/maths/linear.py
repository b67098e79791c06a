"""Three ways to solve `x = matrix @ x + offset`, for tiny, middling and large systems."""

from collections.abc import Callable

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.maths.sparse import Matrix, PlusRankOne, scaled, solve_shifted

_LARGEST = 1e150
_MAX_KRYLOV_STEPS = 40
_BLOCK = 32


def solve_by_elimination(matrix: Floats, offset: Floats) -> Floats | None:
    """The positive solution, if there is one. In plain Python, which beats numpy on a few rows.

    With entries ≥ 0 it exists exactly when every pivot is positive. Only pivots are found by
    subtraction, so tiny levels stay accurate beside huge ones with no scaling.
    """
    rows, levels = matrix.tolist(), offset.tolist()
    size = len(rows)
    for step, row in enumerate(rows):
        pivot = 1.0 - row[step]
        if not pivot > 0:
            return None
        later = range(step + 1, size)
        for column in later:
            row[column] /= pivot
        level = levels[step] = levels[step] / pivot
        for index in later:
            other = rows[index]
            share = other[step]
            levels[index] += share * level
            for column in later:
                other[column] += share * row[column]
    for step in reversed(range(size)):
        row, level = rows[step], levels[step]
        for column in range(step + 1, size):
            level += row[column] * levels[column]
        if not 0 < level < _LARGEST:
            return None
        levels[step] = level
    return np.array(levels)


def solve_scaled(matrix: Matrix, offset: Floats, scale: Floats, shift: float = 1.0) -> Floats:
    """Solve `shift · x = matrix @ x + offset` in units of `scale`. All zero if that fails."""
    with np.errstate(all="ignore"):
        try:
            if isinstance(matrix, PlusRankOne):  # by the Sherman–Morrison formula
                right = np.column_stack([offset, matrix.column]) / scale[:, None]
                plain, echo = solve_shifted(scaled(matrix.base, 1 / scale, scale), shift, right).T
                row = matrix.row * scale
                levels: Floats = (plain + echo * (row @ plain) / (1 - row @ echo)) * scale
            else:
                system = scaled(matrix, 1 / scale, scale)
                levels = solve_shifted(system, shift, offset / scale) * scale
        except np.linalg.LinAlgError:
            return np.zeros(len(scale))
    return levels if np.abs(levels).max() < _LARGEST else np.zeros(len(scale))


def solve_by_krylov(matrix: Matrix, offset: Floats, scale: Floats) -> Floats:
    """Solves what `solve_scaled` does, by GMRES from `scale`. It gives up near the limit.

    scipy's GMRES is slower here: docs/performance.md has the measurement.
    """
    basis = np.empty((_MAX_KRYLOV_STEPS + 1, len(scale)))
    hessenberg = np.zeros((_MAX_KRYLOV_STEPS + 1, _MAX_KRYLOV_STEPS))
    # The Hessenberg matrix's left null vector: the residual shrinks as its norm grows.
    null = np.ones(_MAX_KRYLOV_STEPS + 1)
    with np.errstate(all="ignore"):
        try:
            precondition = _block_inverse(matrix, scale)
        except np.linalg.LinAlgError:
            return np.zeros(len(scale))
        vector = (matrix @ scale + offset) / scale - 1
        first = length = np.linalg.norm(vector)
        for size in range(1, _MAX_KRYLOV_STEPS + 1):
            if not 0 < length < _LARGEST:
                break
            basis[size - 1] = vector / length
            vector = precondition(basis[size - 1])
            vector -= matrix @ (vector * scale) / scale
            for _ in range(2):  # one pass of Gram-Schmidt is not orthogonal enough
                overlaps = basis[:size] @ vector
                vector -= overlaps @ basis[:size]
                hessenberg[:size, size - 1] += overlaps
            hessenberg[size, size - 1] = length = np.linalg.norm(vector)
            null[size] = -(null[:size] @ hessenberg[:size, size - 1]) / length
            if first <= 1e-15 * np.linalg.norm(null[: size + 1]):
                start = first * np.eye(size + 1)[0]
                weights = np.linalg.lstsq(hessenberg[: size + 1, :size], start)[0]
                levels: Floats = scale * (1 + precondition(weights @ basis[:size]))
                return levels if np.abs(levels).max() < _LARGEST else np.zeros(len(scale))
    return np.zeros(len(scale))


def _block_inverse(matrix: Matrix, scale: Floats) -> Callable[[Floats], Floats]:
    """Solves the scaled system within runs of users. Those next in order mostly share a cell."""
    count = -(-len(scale) // _BLOCK)
    blocks = np.tile(np.eye(_BLOCK), (count, 1, 1))
    for index, block in enumerate(blocks):
        run = slice(index * _BLOCK, (index + 1) * _BLOCK)
        size = len(scale[run])
        part = matrix[run, run] if isinstance(matrix, np.ndarray) else matrix[run, run].toarray()
        block[:size, :size] -= part * scale[run] / scale[run, None]
    inverses, padded = np.linalg.inv(blocks), np.zeros(count * _BLOCK)

    def apply(vector: Floats) -> Floats:
        padded[: len(vector)] = vector
        return np.ravel(inverses @ padded.reshape(count, _BLOCK, 1))[: len(vector)]

    return apply
