"""Where base stations and cells are drawn: on a map in metres, or else as a graph."""

from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import Floats, Indices, Mask
from cellbeam.problem import Problem
from cellbeam.scenarios import layouts

FEW_CELLS = 8  # up to this, each cell has its own colour and every link is drawn
_BORDERING_CELLS = 12


@dataclass(frozen=True)
class Ground:
    """The part of the picture that never moves."""

    is_map: bool
    stations: Floats  # [M, 2]
    spacing: float  # the usual distance between neighbours
    cells: list[Floats]  # an outline for each
    near: Mask  # [M, M]: the links that are drawn even in a large network

    @classmethod
    def of(cls, problem: Problem) -> "Ground":
        stations, users = problem.bs_positions_m, problem.user_positions_m
        if stations is None or users is None:
            return cls._graph(problem)
        if problem.bs_azimuths_deg is not None:
            # Sectors share a mast. Each is drawn a little way out, which also gives it a cell.
            out_m = 0.3 * np.median(np.linalg.norm(users - stations[problem.serving_bs], axis=1))
            angles = np.radians(problem.bs_azimuths_deg)
            stations = stations + out_m * np.nan_to_num([np.cos(angles), np.sin(angles)]).T
        apart = np.linalg.norm(stations[:, None] - stations, axis=2)
        apart[apart == 0] = np.inf
        nearest = apart.min(axis=1)
        reach = np.linalg.norm(users - stations[problem.serving_bs], axis=1).max()
        spacing = float(np.median(nearest)) if np.isfinite(nearest).all() else 2 * reach or 1.0
        radius = max(0.6 * spacing, 1.05 * reach)
        cells = [_cell(stations, bs, radius, apart[bs]) for bs in range(len(stations))]
        near = apart <= 1.3 * nearest[:, None]
        return cls(True, stations, spacing, cells, near | near.T)

    @classmethod
    def _graph(cls, problem: Problem) -> "Ground":
        count = problem.bs_count
        if count <= FEW_CELLS:
            stations = _circle(
                count, 0.5 / np.sin(np.pi / max(count, 2)), np.pi * (0.5 + 1 / count)
            )
            near = np.ones((count, count), dtype=bool)
        else:
            stations, near = layouts.hexagonal(count, 1.0), _strongest_couplings(problem)
        cells = [station + _circle(48, 0.4) for station in stations]
        return cls(False, stations, 1.0, cells, near)

    def user_positions(self, problem: Problem, serving_bs: Indices) -> Floats:
        if self.is_map and problem.user_positions_m is not None:
            return problem.user_positions_m
        positions = self.stations[serving_bs]
        for bs in np.unique(serving_bs):
            own = serving_bs == bs
            # They fan out away from the middle, where the links run.
            outward = np.arctan2(self.stations[bs, 1], self.stations[bs, 0])
            count = int(own.sum())
            step = min(1.2, (np.pi if count <= 8 else 2 * np.pi) / count)
            angles = outward - step * (np.arange(count) - (count - 1) / 2)
            positions[own] += 0.27 * np.column_stack([np.cos(angles), np.sin(angles)])
        return positions


def _circle(count: int, radius: float, first_angle: float = 0.0) -> Floats:
    angles = first_angle - 2 * np.pi * np.arange(count) / count
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles)])


def _cell(stations: Floats, bs: int, radius: float, apart: Floats) -> Floats:
    """A disc, less what is nearer to another BS. Qhull refuses pairs and stations in a row."""
    directions = _circle(120, 1.0)
    others = np.argsort(apart)[:_BORDERING_CELLS]
    offsets = stations[others[np.isfinite(apart[others])]] - stations[bs]
    # Along a direction d, the border with a BS at offset o is |o|² / (2 d·o) away.
    closeness = 2 * directions @ offsets.T / (offsets**2).sum(axis=1)
    outline: Floats = stations[bs] + directions / closeness.max(axis=1, initial=1 / radius)[:, None]
    return outline


def _strongest_couplings(problem: Problem) -> Mask:
    gains, count = problem.links.gains, problem.bs_count
    # A blind monitor knows no gains, and draws a link only when it is in trouble.
    relative = gains / gains[problem.serving_bs, np.arange(problem.user_count)].clip(1e-300)
    coupling = relative @ (problem.serving_bs[:, None] == np.arange(count))
    coupling += coupling.T
    np.fill_diagonal(coupling, 0.0)
    near = coupling >= np.sort(coupling, axis=1)[:, -3:-2]
    return np.asarray((near | near.T) & (coupling > 0))
