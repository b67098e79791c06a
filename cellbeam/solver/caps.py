"""Per-BS power caps: raise the price of power at each BS until it keeps to its cap."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from cellbeam.arrays import Floats, Mask
from cellbeam.certificate.bounds import lower_bound_w
from cellbeam.certificate.surplus import Surplus
from cellbeam.engine.constraints import Constraints
from cellbeam.engine.point import Point
from cellbeam.problem import Problem
from cellbeam.solver.newton import Conflict, Design, descend, first_design
from cellbeam.solver.prices import Priced, climb
from cellbeam.solver.ties import tilted
from cellbeam.solver.uplink import Uplink

ROUNDING_EXCESS = 1e-12  # a BS this little over its cap is scaled back to it
_TILTS = (0.0, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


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
    if problem.max_power_w is None:
        return design
    search = _Search(problem, problem.max_power_w, design)
    for tilt in _TILTS:
        search.run(tilt, tol)
        if search.proof is not None or search.gap <= tol / 2:
            break
    if search.cheapest is None:
        return Conflict(search.strongest.beams, search.proof, search.blame)
    cheapest = search.cheapest.design
    gains = Uplink(problem).gains(cheapest.beams) if tilt else cheapest.gains
    return replace(search.strongest, beams=cheapest.beams, gains=gains)


class _Search:
    """The cheapest design within the caps and the strongest bound, over all prices tried."""

    def __init__(self, problem: Problem, caps_w: Floats, design: Design) -> None:
        self._problem, self._caps_w, self._capped = problem, caps_w, np.isfinite(caps_w)
        self._start, self._bound_w = design, 0.0
        self.strongest, self.blame = design, design.duals * problem.noise_w
        self.cheapest: Priced | None = None
        self.proof: Floats | None = None

    @property
    def gap(self) -> float:
        """NaN until some design keeps to the caps."""
        return 1 - self._bound_w / self.cheapest.power_w.sum() if self.cheapest else math.nan

    def run(self, tilt: float, tol: float) -> None:
        """Climb until the caps are met, or proven too tight, or the climb stalls at a tie."""
        caps_w, capped = self._caps_w, self._capped
        # Newton's method closes in from either side, so aim a little inside.
        aim_w = caps_w * (1 - max(ROUNDING_EXCESS, tilt / 10))
        problem, near = tilted(self._problem, tilt), self._start
        if tilt:
            near = replace(near, gains=Uplink(problem).gains(near.beams))
        at = partial(_cheapest, problem, np.where(capped, aim_w, 0.0))
        if (start := at(near.prices, near)) is None:
            return
        floor = np.ones(len(caps_w))
        for point in climb(start, at, aim_w, floor):
            design, total_w = point.design, point.power_w.sum()
            bound_w = lower_bound_w(self._problem, design.duals, 1e-8) if tilt else point.merit
            if self._bound_w < bound_w < math.inf:
                self._bound_w, self.strongest, self.blame = bound_w, design, point.point.blame
            if (point.bs_power_w <= caps_w * (1 + ROUNDING_EXCESS)).all():
                if self.cheapest is None or total_w < self.cheapest.power_w.sum():
                    self.cheapest = point
                # Negative when the design lies between the aim and the caps.
                if total_w - point.merit <= max(tol / 4, tilt / 10) * total_w:
                    self._start = design
                    return
            elif (
                not self.cheapest
                and design.prices[capped] @ (point.bs_power_w - caps_w)[capped] > 0
            ):
                self.proof = _proof(self._problem, capped, design.duals)
                if self.proof is not None:
                    return


def _cheapest(problem: Problem, charged_w: Floats, prices: Floats, near: Design) -> Priced | None:
    uplink = Uplink(problem, prices)
    duals = uplink.fixed(near.gains).dual_law.fixed_point(near.duals)
    if duals is None:
        return None
    # Each BS's share of the power is only as exact as the beams, which lag the duals by a step.
    design = descend(uplink, replace(near, duals=duals, prices=prices), 1e-12)
    point = Point(uplink.fixed(design.gains), design.duals)
    merit = point.cost_w - float((prices - 1) @ charged_w)
    caps = Constraints.caps(problem.serving_bs, charged_w)
    return Priced(uplink, design, point, caps, merit, 1e-12 * point.cost_w)


def _proof(problem: Problem, capped: Mask, duals: Floats) -> Floats | None:
    """Duals that ask more of the capped BSs than they have, and leave the others no surplus."""
    unlimited = ~capped[problem.serving_bs]
    for cut in (1e-2, 1e-4, 1e-7) if unlimited.any() else (0.0,):
        proof = np.where(unlimited, 1 - cut, 1.0) * duals / (duals @ problem.noise_w)
        while (bystanders := unlimited & (proof > 0) & ~Surplus.of(problem, proof).absent).any():
            proof[bystanders] = 0.0
        if math.isinf(lower_bound_w(problem, proof)):
            return proof
    return None
