"""Newton's method on what a watt costs at each BS, which is how caps enter the problem.

The least cost of meeting the targets is concave in the prices, and its gradient is the power of
each BS. So the right prices maximise that cost less the price of all the caps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellbeam.arrays import EPSILON, Floats, Indices
from cellbeam.certificate.bounds import bs_power_w
from cellbeam.maths.gains import cells
from cellbeam.maths.pricing import beam_curvature, box_maximum, dual_moves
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
    power_w: Floats
    merit: float  # what the prices are to maximise
    rounding: float  # of the merit

    @cached_property
    def bs_power_w(self) -> Floats:
        return bs_power_w(self.uplink.problem, self.power_w)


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
        slope = prices[free] * (point.bs_power_w - caps_w)[free]
        sizes = prices[free] * np.maximum(point.bs_power_w, caps_w)[free]
        bend = _curvature(point, free)
        # Beams that cannot move, as with one antenna, leave no curvature at all.
        bend += np.diag(1e-12 * (sizes + bend.diagonal()))
        lowest = np.maximum(floor[free] / prices[free], 1 / (1 + min(radius, 9.0))) - 1
        step = box_maximum(slope, bend, lowest, np.full(len(free), radius))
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
    pays = (serving_bs[:, None] == free).astype(np.float64)
    moves = dual_moves(uplink.coupling(design.gains), design.duals, pays)
    pulls = beams[:, :, None] * (pays * uplink.prices[free])[:, None, :]  # [U, N, free]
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
