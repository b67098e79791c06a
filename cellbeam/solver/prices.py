"""The central search for prices, which takes a step back if it did not pay."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellbeam.arrays import EPSILON, Floats, Indices
from cellbeam.engine.constraints import Constraints
from cellbeam.engine.curvature import beam_curvature
from cellbeam.engine.point import Point
from cellbeam.engine.prices import price_step
from cellbeam.maths.gains import cells
from cellbeam.solver.newton import Design
from cellbeam.solver.uplink import Uplink

_MAX_STEPS = 80
_MAX_RISE = 99.0  # of a price in one step, relative
_MAX_PRICE_RATIO = 1e40


@dataclass(frozen=True)
class Priced:
    """The cheapest design at one set of prices."""

    uplink: Uplink
    design: Design
    point: Point
    caps: Constraints
    merit: float  # what the prices are to maximise
    rounding: float  # of the merit

    @property
    def power_w(self) -> Floats:
        return self.point.power_w

    @cached_property
    def bs_power_w(self) -> Floats:
        return self.caps.use_w(self.power_w)


def climb(
    point: Priced,
    at: Callable[[Floats, Design], Priced | None],
    caps_w: Floats,
    floor: Floats,
    *,
    ratios_only: bool = False,
) -> Iterator[Priced]:
    """Yield every point tried on the way to the best prices. The caller knows when to stop.

    `at(prices, near)` evaluates prices, or gives None if rounding prevents it. With `ratios_only`,
    the merit ignores the scale of the prices, so one of them is held still.
    """
    yield point
    radius = 9.0
    for _ in range(_MAX_STEPS):
        prices = point.uplink.prices
        free = np.flatnonzero((prices > floor) | (point.bs_power_w > caps_w))
        if ratios_only:
            free = free[free != (prices * caps_w).argmax()]
        if not free.size or radius < 1e-11 or (prices > _MAX_PRICE_RATIO * floor).any():
            return
        lowest = np.maximum(floor[free] / prices[free], 1 / (1 + min(radius, 9.0))) - 1
        box, use_w = (lowest, np.full(len(free), radius)), point.bs_power_w[free]
        step = price_step(prices[free], use_w, caps_w[free], _curvature(point, free), box)
        moved = prices.copy()
        moved[free] *= 1 + step
        trial = at(np.where(moved > floor * (1 + 8 * EPSILON), moved, floor), point.design)
        if trial is not None:
            yield trial
        if np.abs(step).max() < 1e-13:
            return
        if trial is not None and trial.merit >= point.merit - point.rounding:
            point, radius = trial, min(3 * radius, _MAX_RISE)
        else:
            radius = float(np.abs(step).max()) / 4


def _curvature(point: Priced, free: Indices) -> Floats:
    """Minus the Hessian of the least cost, for relative changes of the `free` prices."""
    uplink, design, problem = point.uplink, point.design, point.uplink.problem
    beams, serving_bs = design.beams, problem.serving_bs
    charges = point.caps.charges(uplink.prices, free)
    moves = point.point.dual_moves(charges)
    pulls = beams[:, :, None] * charges[:, None, :]  # [U, N, free]
    for bs, users in cells(serving_bs):
        (reached, matrices), used = problem.links.blocks[bs], slice(problem.bs_antennas[bs])
        pulls[users, used] += (matrices @ beams[users, used].T).T @ moves[reached]
    bend, prices = np.zeros((len(free), len(free))), uplink.prices[serving_bs]
    for group in uplink.groups:
        at = group.users, slice(group.signals.shape[-1])
        covariances = uplink.covariances(design.duals, group)[group.owner]
        power_w, paid = point.power_w[group.users], prices[group.users]
        bend += beam_curvature(group.signals, covariances, beams[at], pulls[at], power_w, paid)
    return bend
