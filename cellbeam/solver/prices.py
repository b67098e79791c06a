"""The central search for prices, which takes a step back if it did not pay."""

import math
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
from cellbeam.solver.thin_curvature import thin_curvature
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
    limits: Constraints
    merit: float  # what the prices are to maximise
    rounding: float  # of the merit

    @property
    def power_w(self) -> Floats:
        return self.point.power_w

    @cached_property
    def use_w(self) -> Floats:
        return self.limits.use_w(self.power_w)


def climb(
    point: Priced,
    at: Callable[[Floats, Design], Priced | None],
    bounds_w: Floats,
    floor: Floats,
    *,
    ceiling: float = math.inf,
    ratios_only: bool = False,
) -> Iterator[Priced]:
    """Yield every point tried on the way to the best prices. The caller knows when to stop.

    `at(prices, near)` evaluates prices, or gives None if rounding prevents it. With `ratios_only`,
    the merit ignores the scale of the prices, so one of them is held still.
    """
    yield point
    # Steps are relative, so those of a price that may be zero are taken on one more than it.
    offsets, radius, bent = 1.0 * (floor == 0), 9.0, None
    floor = floor + offsets
    for _ in range(_MAX_STEPS):
        prices = point.uplink.prices + offsets
        free = np.flatnonzero((prices > floor) | (point.use_w > bounds_w))
        if ratios_only:
            free = free[free != (prices * bounds_w).argmax()]
        if not free.size or radius < 1e-11 or (prices > _MAX_PRICE_RATIO * floor).any():
            return
        if bent is not point:
            bent, bend = point, _curvature(point, prices, free)
        lowest = np.maximum(floor[free] / prices[free], 1 / (1 + min(radius, 9.0))) - 1
        box = lowest, np.clip(ceiling / prices[free] - 1, 0.0, radius)
        step = price_step(prices[free], point.use_w[free], bounds_w[free], bend, box)
        moved = prices.copy()
        moved[free] *= 1 + step
        moved = np.where(moved > floor * (1 + 8 * EPSILON), moved, floor)
        if (trial := at(moved - offsets, point.design)) is not None:
            yield trial
        if np.abs(step).max() < 1e-13:
            return
        if trial is not None and trial.merit >= point.merit - point.rounding:
            point, radius = trial, min(3 * radius, _MAX_RISE)
        else:
            radius = float(np.abs(step).max()) / 4


def _curvature(point: Priced, prices: Floats, free: Indices) -> Floats:
    """Minus the Hessian of the least cost, for relative changes of the `free` prices."""
    uplink, design, problem = point.uplink, point.design, point.uplink.problem
    beams, power_w, costs = design.beams, point.power_w, point.point.beams.costs
    charges = point.limits.charges(prices, free)
    moves, share = point.point.dual_moves(charges), point.point.share
    bend = np.zeros((len(free), len(free)))
    state, changes = (beams, power_w, design.duals), (free, prices[free], moves)
    for cell, frame in zip(uplink.cells, uplink.frames, strict=True):
        bend += thin_curvature(uplink, cell, frame, state, share, changes)
    if not uplink.groups:
        return bend
    pulls = beams[:, :, None] * (charges * (free < problem.bs_count))[:, None, :]  # [U, N, free]
    for bs, at in cells(problem.serving_bs):
        block, used = problem.links.blocks[bs], slice(problem.bs_antennas[bs])
        own = beams[at, used]
        pulls[at, used] += (block.matrices_of(slice(None)) @ own.T).T @ moves[block.users]
        if forms := problem.constraints.forms.get(bs):
            pulls[at, used] += forms.times(own, free - problem.bs_count) * prices[free]
    for group in uplink.groups:
        covariances, members = uplink.covariances(design.duals, group), group.users
        own_terms = beams[members, : group.size], pulls[members, : group.size]
        bend += beam_curvature(
            uplink.signals(group, share),
            covariances[group.owner],
            *own_terms,
            power_w[members],
            costs[members],
        )
    return bend
