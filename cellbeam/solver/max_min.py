"""Max-min: the beams that give every user the largest common share of its target, within caps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cellbeam.arrays import Complexes, Floats, from_db
from cellbeam.certificate.bounds import bs_power_w
from cellbeam.engine.constraints import Constraints
from cellbeam.engine.point import FixedBeams, balance
from cellbeam.maths.coupling import Coupling
from cellbeam.problem import Problem
from cellbeam.solver.newton import Design
from cellbeam.solver.prices import Priced, climb
from cellbeam.solver.progress import Progress, silent
from cellbeam.solver.ties import tilted
from cellbeam.solver.uplink import Uplink

PRECISION_DB = 1e-4
PRECISION = float(from_db(PRECISION_DB)) - 1
_MAX_STEPS = 60
_TILTS = (0.0, 1e-2, 1e-3, 1e-4, 1e-5)


@dataclass(frozen=True)
class Fairest:
    """The best beams found and the strongest duals, which need not belong together."""

    beams: Complexes
    power_w: Floats
    duals: Floats
    overload: float  # these beams give every user its target over this


def fairest(problem: Problem, caps_w: Floats, progress: Progress = silent) -> Fairest:
    """Any prices merge the caps into one budget, which is easier to keep. Find the hardest."""
    plain = Uplink(problem)
    lone_w = bs_power_w(problem, plain.lone_duals * problem.noise_w)
    limited = np.isfinite(caps_w) & (lone_w > 0)
    # A cap far beyond what the others allow stands in for none.
    vast_w = 1e14 * max(caps_w[limited].max(), lone_w.max() * (caps_w / lone_w.clip(1e-200)).min())
    caps_w = np.where(limited, caps_w, vast_w)
    floor = 1e-7 / len(caps_w) / caps_w

    prices = np.where(limited, 1 / caps_w, floor)
    near: Design | None = None
    at_least, at_most = 0.0, math.inf
    for tilt in _TILTS:
        at = partial(_balanced, tilted(problem, tilt), caps_w)
        best = at(prices, near)
        for point in climb(best, at, caps_w, floor, ratios_only=True):
            best = max(best, point, key=lambda point: point.merit)
            overload, sent_w = max(_overloads_of_beams(point, caps_w), key=lambda pair: pair[0])
            if near is None or overload < at_most:
                at_most, near, beams, power_w = overload, point.design, point.design.beams, sent_w
            progress(f"margin: between {_db(at_most):.3f} and {_db(best.merit):.3f} dB")
            if at_most <= best.merit * (1 + max(PRECISION, tilt) / 2):
                break
        prices, near = best.design.prices, best.design
        if best.merit * (1 - tilt) > at_least:
            at_least, duals = best.merit * (1 - tilt), best.design.duals
        if at_most <= at_least * (1 + PRECISION):
            break
    # Stop short by enough that each sum keeps to its cap in whatever order it is taken.
    power_w = power_w / ((bs_power_w(problem, power_w) / caps_w).max() * (1 + 1e-12))
    coupling = Coupling.of(plain.gains(beams), problem.sinr_target, problem.noise_w)
    overload = float(((coupling.matrix @ power_w + coupling.offset) / power_w).max())
    return Fairest(beams, power_w, duals, overload)


def _db(overload: float) -> float:
    return -10 * math.log10(overload)


def _balanced(problem: Problem, caps_w: Floats, prices: Floats, near: Design | None) -> Priced:
    """The highest common share of the targets that costs no more than all the caps would."""
    uplink, budget = Uplink(problem, prices), float(prices @ caps_w)
    duals, overload = near.duals if near else uplink.lone_duals, math.inf
    for _ in range(_MAX_STEPS):
        beams = uplink.best_beams(duals)
        gains = uplink.gains(beams)
        balanced = balance(uplink.fixed(gains), budget, duals)
        settled = np.abs(balanced.duals / duals - 1).max() < 1e-6
        stalled = 1 / balanced.share > overload * (1 - 1e-13)
        duals, overload = balanced.duals, 1 / balanced.share
        if settled or stalled:
            break
    design, caps = Design(beams, gains, duals, prices), Constraints.caps(problem.serving_bs, caps_w)
    return Priced(uplink, design, balanced, caps, overload, 1e-9 * overload)


def _overloads_of_beams(point: Priced, caps_w: Floats) -> Iterator[tuple[float, Floats]]:
    """How far the targets must fall, with these beams, for the fullest BS to keep to its cap.

    Yields how far, and the powers then, for each BS that might be the fullest.
    """
    problem, power_w = point.uplink.problem, point.power_w
    mirrored = FixedBeams(point.design.gains.T, problem.sinr_target, power_w, problem.noise_w)
    tried = set()
    while (fullest := int((bs_power_w(problem, power_w) / caps_w).argmax())) not in tried:
        tried.add(fullest)
        # Powers obey the law of the duals with the gains transposed, and noise for costs.
        shares = (problem.serving_bs == fullest) / caps_w[fullest]
        balanced = balance(replace(mirrored, noise_w=shares), 1.0, power_w)
        power_w = balanced.duals
        yield 1 / balanced.share, power_w
