"""Where base stations and users stand. Positions are rows of x and y in metres."""

from collections.abc import Iterator, Sequence
from itertools import count, islice

import numpy as np

from cellbeam.arrays import Floats, Indices

SPACING_M = 2000.0
INNER_RADIUS_M = 100.0
OUTER_RADIUS_M = 1000.0
SECTOR_AZIMUTHS_DEG = 30.0, 150.0, 270.0  # as in 3GPP TR 38.901

# The six sides of a ring, anticlockwise from its corner on +x, in steps along 0° and 60°.
_RING_SIDES = ((-1, 1), (-1, 0), (0, -1), (1, -1), (1, 0), (0, 1))


def pair(spacing_m: float = SPACING_M) -> Floats:
    """Two base stations on the x axis, the first at the origin."""
    return np.array([[0.0, 0.0], [spacing_m, 0.0]])


def square(spacing_m: float = SPACING_M) -> Floats:
    """Four base stations on the corners of a square, row by row from the origin."""
    return np.array([[0.0, 0.0], [spacing_m, 0.0], [0.0, spacing_m], [spacing_m, spacing_m]])


def hexagonal(cell_count: int, spacing_m: float = SPACING_M) -> Floats:
    """A hexagonal grid filled in a spiral from the origin; 7, 19, 37, 61, … complete a ring."""
    steps = np.array(list(islice(_spiral(), cell_count)), dtype=np.float64)
    positions_m: Floats = spacing_m * steps @ np.array([[1.0, 0.0], [0.5, np.sqrt(3) / 2]])
    return positions_m


def drop_users(
    bs_positions_m: Floats,
    users_per_cell: int | Sequence[int],
    rng: np.random.Generator,
    inner_radius_m: float = INNER_RADIUS_M,
    outer_radius_m: float = OUTER_RADIUS_M,
) -> tuple[Floats, Indices]:
    """Scatter users uniformly by area over a ring around each BS.

    Returns their positions `[U, 2]` and the BS of each `[U]`, cell by cell.
    """
    serving_bs = np.repeat(np.arange(len(bs_positions_m)), users_per_cell)
    area_shares, turns = rng.random((len(serving_bs), 2)).T
    radii_m = np.sqrt(inner_radius_m**2 + area_shares * (outer_radius_m**2 - inner_radius_m**2))
    directions = np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
    return bs_positions_m[serving_bs] + radii_m[:, None] * directions, serving_bs


def _spiral() -> Iterator[tuple[int, int]]:
    yield 0, 0
    for ring in count(1):
        along, across = ring, 0
        for step_along, step_across in _RING_SIDES:
            for _ in range(ring):
                yield along, across
                along, across = along + step_along, across + step_across
