"""Max-min: the beams that give every user the largest common share of its target, within limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cellbeam.arrays import Complexes, Floats, Mask, from_db
from cellbeam.certificate.usage import bs_power_w
from cellbeam.engine.point import FixedBeams, balance
from cellbeam.maths.coupling import Coupling
from cellbeam.problem import Problem
from cellbeam.solver import loads
from cellbeam.solver.newton import Design
from cellbeam.solver.prices import Priced, climb
from cellbeam.solver.progress import Progress, silent
from cellbeam.solver.ties import Tilt, nudged
from cellbeam.solver.uplink import Uplink

PRECISION_DB = 1e-4
PRECISION = float(from_db(PRECISION_DB)) - 1
_MAX_STEPS = 60
_TILTS = (0.0, 1e-2, 1e-3, 1e-4, 1e-5)
_MAX_LOCAL_ROUNDS = 30
_NUDGE = 0.1


@dataclass(frozen=True)
class Fairest:
    """The best beams found and the strongest duals, which need not belong together."""

    beams: Complexes
    power_w: Floats
    duals: Floats
    prices: Floats  # of the limits, to which the duals belong
    overload: float  # these beams give every user its target over this


def fairest(problem: Problem, progress: Progress = silent) -> Fairest:
    """Any prices merge the limits into one budget, which is easier to keep. Find the hardest."""
    plain = Uplink(problem)
    search = _Search(plain, progress)
    for tilt in _TILTS:
        has_arrived = search.run(Tilt.of(problem, tilt), tilt)
        if search.best.merit * (1 - tilt) > search.at_least:
            search.at_least, strongest = search.best.merit * (1 - tilt), search.best.design
        if search.is_over or (tilt and problem.constraints and not has_arrived):
            break
    if problem.constraints and not search.is_over:
        search.run_locally()
    beams, power_w, bounds_w = search.beams, search.power_w, search.bounds_w
    # Stop short by enough that each sum keeps to its limit in whatever order it is taken.
    use_w = loads.loaded(problem, beams, bounds_w).use_w(power_w)
    power_w = power_w / ((use_w / bounds_w).max() * (1 + 1e-12))
    coupling = Coupling.of(plain.gains(beams), problem.sinr_target, problem.noise_w)
    overload = float(((coupling.matrix @ power_w + coupling.offset) / power_w).max())
    return Fairest(beams, power_w, strongest.duals, strongest.prices, overload)


class _Search:
    """The least overload lies between `at_least` and `at_most`, which `beams` reach."""

    beams: Complexes
    power_w: Floats
    best: Priced  # of the last run

    def __init__(self, plain: Uplink, progress: Progress) -> None:
        self.bounds_w, limited = _finite_bounds_w(plain)
        self._floor = 1e-7 / len(self.bounds_w) / self.bounds_w
        self._prices = np.where(limited, 1 / self.bounds_w, self._floor)
        self._near: Design | None = None
        self._problem, self._progress = plain.problem, progress
        self.at_least, self.at_most = 0.0, math.inf

    @property
    def is_over(self) -> bool:
        return self.at_most <= self.at_least * (1 + PRECISION)

    def run(self, tilt: Tilt | None, slack: float) -> bool:
        """Climb to the hardest prices. False if it stalls, as at a tie."""
        at = partial(_balanced, self._problem, tilt, self.bounds_w)
        self.best = at(self._prices, self._near)
        for point in climb(self.best, at, self.bounds_w, self._floor, ratios_only=True):
            best = self.best = max(self.best, point, key=lambda point: point.merit)
            overload, sent_w = max(_overloads_of_beams(point), key=lambda pair: pair[0])
            if self._near is None or overload < self.at_most:
                self.at_most, self.beams, self.power_w = overload, point.design.beams, sent_w
            self._prices, self._near = best.design.prices, best.design
            self._progress(f"margin: between {_db(self.at_most):.3f} and {_db(best.merit):.3f} dB")
            if self.at_most <= best.merit * (1 + max(PRECISION, slack) / 2):
                return True
        return False

    def run_locally(self) -> None:
        """For a user torn between beams. Each round has signals of rank one, as beams fit."""
        aims, overload = nudged(self.beams, _NUDGE, 0), math.inf
        for _ in range(_MAX_LOCAL_ROUNDS):
            self.run(Tilt.of(self._problem, 1.0, aims), 0.0)
            if self.is_over or self.best.merit > overload * (1 - PRECISION):
                return
            aims, overload = self.best.design.beams, self.best.merit


def _finite_bounds_w(plain: Uplink) -> tuple[Floats, Mask]:
    """With a stand-in for each cap that is missing, and which are not stand-ins."""
    problem, table = plain.problem, plain.problem.constraints
    bounds_w = loads.bounds_w(problem)
    lone_w = np.append(
        bs_power_w(problem, plain.lone_duals * problem.noise_w), np.zeros(len(table))
    )
    for bs, forms in table.forms.items():
        lone_w[problem.bs_count + forms.rows] += lone_w[bs]
    limited = np.isfinite(bounds_w) & (lone_w > 0)
    # A cap far beyond what the others allow stands in for none.
    least_share = (bounds_w / lone_w.clip(1e-200)).min()
    vast_w = np.full(len(lone_w), 1e14 * max(bounds_w[limited].max(), lone_w.max() * least_share))
    vast_w[: problem.bs_count] = np.minimum(2 * table.most_power_w, vast_w[0])
    return np.where(limited, bounds_w, vast_w), limited


def _db(overload: float) -> float:
    return -10 * math.log10(overload)


def _balanced(
    problem: Problem, tilt: Tilt | None, bounds_w: Floats, prices: Floats, near: Design | None
) -> Priced:
    """The highest common share of the targets that costs no more than all the limits would."""
    uplink, budget = Uplink(problem, prices, tilt=tilt), float(prices @ bounds_w)
    duals, overload = near.duals if near else uplink.lone_duals, math.inf
    share = (
        balance(uplink.fixed(near.beams, near.gains), budget, duals).share if near and tilt else 1.0
    )
    for _ in range(_MAX_STEPS):
        beams = uplink.best_beams(duals, share=share)
        gains = uplink.gains(beams)
        balanced = balance(uplink.fixed(beams, gains), budget, duals)
        settled = np.abs(balanced.duals / duals - 1).max() < 1e-6
        stalled = 1 / balanced.share > overload * (1 - 1e-13)
        duals, share, overload = balanced.duals, balanced.share, 1 / balanced.share
        if settled or stalled:
            break
    design, limits = Design(beams, gains, duals, prices), loads.loaded(problem, beams, bounds_w)
    return Priced(uplink, design, balanced, limits, overload, 1e-9 * overload)


def _overloads_of_beams(point: Priced) -> Iterator[tuple[float, Floats]]:
    """How far the targets must fall, with these beams, to keep to the fullest limit.

    Yields how far, and the powers then, for each limit that might be the fullest.
    """
    problem, power_w, limits = point.uplink.problem, point.power_w, point.limits
    mirrored = FixedBeams(point.design.gains.T, problem.sinr_target, power_w, problem.noise_w)
    tried = set()
    while (fullest := int((limits.use_w(power_w) / limits.bounds_w).argmax())) not in tried:
        tried.add(fullest)
        # Powers obey the law of the duals with the gains transposed, and noise for costs.
        shares = limits.charges(1 / limits.bounds_w, np.array([fullest]))[:, 0]
        balanced = balance(replace(mirrored, noise_w=shares), 1.0, power_w)
        power_w = balanced.duals
        yield 1 / balanced.share, power_w
