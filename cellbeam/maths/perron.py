"""The largest eigenvalue of a positive matrix, which is how far a network is overloaded."""

from cellbeam.arrays import Floats
from cellbeam.maths.linear import solve_scaled
from cellbeam.maths.sparse import Matrix


def perron(matrix: Matrix, guess: Floats) -> tuple[float, Floats]:
    """The Perron root and vector of a positive matrix, by Noda's inverse iteration.

    Unlike a general eigensolver, it keeps tiny entries positive and accurate.
    """
    vector = guess
    # In a large network plain steps cost far less than the factorisations that they save.
    for _ in range(len(vector) // 8):
        product = matrix @ vector
        vector = product / product.max()
    for _ in range(60):
        ratios = matrix @ vector / vector
        if ratios.min() >= ratios.max() * (1 - 1e-9):
            break
        root = float(ratios.max())
        improved = solve_scaled(matrix / root, vector, vector, shift=1 + 1e-12)
        if not improved.min() > 0:
            break
        vector = improved / improved.max()
    return float((matrix @ vector / vector).max()), vector
