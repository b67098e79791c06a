"""Caps and other limits: raise the price of each until the design keeps to it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.certificate.bounds import lower_bound_w
from cellbeam.certificate.margin import proof_from
from cellbeam.certificate.usage import most_power_w
from cellbeam.engine.point import Point
from cellbeam.problem import Problem
from cellbeam.solver.loads import bounds_w, least_prices, loaded
from cellbeam.solver.newton import Conflict, Design, descend, first_design
from cellbeam.solver.prices import Priced, climb
from cellbeam.solver.ties import Tilt, nudged
from cellbeam.solver.uplink import Uplink

ROUNDING_EXCESS = 1e-12  # a design this little over a limit is scaled back to it
_TILTS = (0.0, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
_NUDGES = (0.1, 0.3, 1.0, 1.0)  # of the beams from which each local search starts
_MAX_LOCAL_ROUNDS, _MAX_LOCAL_STEPS = 30, 25
_LOCAL_TOL = 1e-4
_DEAREST = 1e3  # price in a local search, over the dearest of the best bound


def any_design(problem: Problem, guess: Floats | None = None) -> Design | Conflict:
    """Any beams that meet the targets within the caps. `guess` holds duals to start from."""
    design = first_design(Uplink(problem), guess)
    if isinstance(design, Conflict):
        return design
    return within_caps(problem, design, math.inf)


def within_caps(problem: Problem, design: Design, tol: float) -> Design | Conflict:
    """The best design that keeps to the caps, to a gap of `tol`, from one that ignores them.

    Its duals are those of the best bound found, which need not belong to its beams.
    """
    if problem.max_power_w is None and not problem.constraints:
        return design
    search = _Search(problem, design)
    for tilt in _TILTS:
        has_arrived = search.run(tilt, tol)
        if search.is_over(tol) or (tilt and problem.constraints and not has_arrived):
            break
    if problem.constraints and not search.is_over(tol):
        search.run_locally(tol)
    if search.cheapest is None:
        return search.conflict or Conflict(search.strongest.beams, None, search.blame)
    cheapest = search.cheapest.design
    gains = Uplink(problem).gains(cheapest.beams) if search.cheapest.uplink.tilt else cheapest.gains
    return replace(search.strongest, beams=cheapest.beams, gains=gains)


class _Search:
    """The cheapest design within the limits and the strongest bound, over all prices tried."""

    def __init__(self, problem: Problem, design: Design) -> None:
        self._problem, self._bounds_w = problem, bounds_w(problem)
        self._start, self._bound_w = design, 0.0
        self.strongest, self.blame = design, design.duals * problem.noise_w
        self.cheapest: Priced | None = None
        self.conflict: Conflict | None = None

    def is_over(self, tol: float) -> bool:
        if self.cheapest is None:
            return self.conflict is not None
        return bool(1 - self._bound_w / self.cheapest.power_w.sum() <= tol / 2)

    def run(self, tilt: float, tol: float) -> bool:
        """Climb until the limits are met or proven too tight. False if it stalls, as at a tie."""
        problem, finite = self._problem, np.isfinite(self._bounds_w)
        # Newton's method closes in from either side, so aim a little inside.
        rooms = np.full(len(finite), max(ROUNDING_EXCESS, tilt / 10))
        # The load of a beam is known less well than its power.
        rooms[problem.bs_count :] += min(tol / 100, 1e-6)
        excess = 0.0
        for point in self._climb(Tilt.of(problem, tilt), self._start, rooms):
            last_excess, excess = excess, float((point.use_w / self._bounds_w).max()) - 1
            design, total_w, bound_w = point.design, point.power_w.sum(), point.merit
            if tilt:
                bound_w = lower_bound_w(problem, design.duals, 1e-8, point.uplink.charges)
            if self._bound_w < bound_w < math.inf:
                self._bound_w, self.strongest, self.blame = bound_w, design, point.point.blame
            if self._keeps(point):
                # Negative when the design lies between the aim and the limits.
                if total_w - point.merit <= max(tol / 4, tilt / 10) * total_w:
                    self._start = design
                    return True
            elif (
                not self.cheapest
                and excess > last_excess / 2  # while it falls fast, a proof is not worth a try
                and design.prices[finite] @ (point.use_w - self._bounds_w)[finite] > 0
                and (found := _proof(problem, point))
            ):
                self.conflict = Conflict(self.strongest.beams, found[0], self.blame, found[1])
                return True
        return False

    def run_locally(self, tol: float) -> None:
        """For when the best prices leave a user torn between beams, so that no one beam is best.

        Each round solves exactly with signals of rank one, which the last beams fit. A ceiling
        on prices lets it start outside the limits.
        """
        ceiling, start = _DEAREST * float(self.strongest.prices.max()), self.strongest
        for seed, nudge in enumerate(_NUDGES):
            near, aims, cost_w = start, nudged(start.beams, nudge, seed), math.inf
            for _ in range(_MAX_LOCAL_ROUNDS):
                point = self._local_optimum(Tilt.of(self._problem, 1.0, aims), near, ceiling)
                if self.is_over(tol) or point is None or point.merit > cost_w * (1 - _LOCAL_TOL):
                    break
                near, aims, cost_w = point.design, point.design.beams, point.merit
            if self.cheapest:
                return

    def _local_optimum(self, tilt: Tilt | None, near: Design, ceiling: float) -> Priced | None:
        best, rooms = None, np.full(len(self._bounds_w), _LOCAL_TOL / 100)
        for point in islice(self._climb(tilt, near, rooms, ceiling), _MAX_LOCAL_STEPS):
            best = max(best or point, point, key=lambda point: point.merit)
            if self._keeps(point) and point.power_w.sum() <= point.merit * (1 + _LOCAL_TOL / 10):
                break
        return best

    def _climb(
        self, tilt: Tilt | None, near: Design, rooms: Floats, ceiling: float = math.inf
    ) -> Iterator[Priced]:
        """Aiming a share `rooms` inside each limit."""
        problem, aim_w = self._problem, self._bounds_w * (1 - rooms)
        if tilt:
            near = replace(near, gains=Uplink(problem, tilt=tilt).gains(near.beams))
        at = partial(_cheapest, problem, tilt, np.where(np.isfinite(aim_w), aim_w, 0.0))
        if (start := at(near.prices, near)) is not None:
            yield from climb(start, at, aim_w, least_prices(problem), ceiling=ceiling)

    def _keeps(self, point: Priced) -> bool:
        """Whether it keeps to the limits. The cheapest that does is remembered."""
        if not (point.use_w <= self._bounds_w * (1 + ROUNDING_EXCESS)).all():
            return False
        if self.cheapest is None or point.power_w.sum() < self.cheapest.power_w.sum():
            self.cheapest = point
        return True


def _cheapest(
    problem: Problem, tilt: Tilt | None, charged_w: Floats, prices: Floats, near: Design
) -> Priced | None:
    uplink = Uplink(problem, prices, tilt=tilt)
    duals = uplink.fixed(near.beams, near.gains).dual_law.fixed_point(near.duals)
    if duals is None:
        return None
    # Each limit's use is only as exact as the beams, which lag the duals by a step.
    design = descend(uplink, replace(near, duals=duals, prices=prices), 1e-12)
    point = Point(uplink.fixed(design.beams, design.gains), design.duals)
    merit = point.cost_w - float((prices - least_prices(problem)) @ charged_w)
    limits = loaded(problem, design.beams, charged_w)
    return Priced(uplink, design, point, limits, merit, 1e-12 * point.cost_w)


def _proof(problem: Problem, point: Priced) -> tuple[Floats, Floats] | None:
    """Duals and prices that ask more than the limits allow, and leave uncapped BSs no surplus."""
    unlimited = np.isinf(most_power_w(problem))[problem.serving_bs]
    design, beams = point.design, point.point.beams
    cost_w = design.duals @ problem.noise_w
    prices = (design.prices - least_prices(problem)) / cost_w
    for cut in (1e-2, 1e-4, 1e-7) if unlimited.any() else (0.0,):
        # The duals of easier targets leave room at each such BS, which smaller duals alone may not.
        easier = replace(beams, targets=beams.targets * (1 - cut * unlimited))
        duals = easier.dual_law.fixed_point(design.duals) if cut else design.duals
        if duals is None:
            continue
        if (proof := proof_from(problem, duals / cost_w, prices[problem.bs_count :])) is not None:
            return proof, prices
    return None
