"""The dual problem, seen as an uplink in which each user transmits its dual λ as power."""

import numpy as np

from cellbeam.arrays import Complexes, Floats
from cellbeam.certificate.rounding import cautious_gains
from cellbeam.engine.point import FixedBeams
from cellbeam.maths import pencil
from cellbeam.maths.links import Group
from cellbeam.maths.sparse import Matrix
from cellbeam.problem import Problem
from cellbeam.solver.beam_finder import best_beams, rough_beams


class Uplink:
    """The two moves of every central method: beams from duals, and duals from beams.

    `prices` `[M]` is what a watt costs at each BS: 1 + ν under caps, and otherwise 1.
    `extended` takes gains in extended precision and beams from a full `eigh`,
    which is many times slower.
    """

    def __init__(
        self, problem: Problem, prices: Floats | None = None, *, extended: bool = False
    ) -> None:
        self.extended = extended
        self.problem = problem
        self.prices = np.ones(problem.bs_count) if prices is None else prices
        self.targets = problem.sinr_target
        self.groups = problem.links.groups(problem.serving_bs)
        # Roughly each user's dual with no interference: the unit in which duals are compared.
        own_gains = problem.links.own_gains(problem.serving_bs)
        self.lone_duals: Floats = self.targets * self.prices[problem.serving_bs] / own_gains
        self._last_beams: Complexes | None = None

    def covariances(self, duals: Floats, group: Group) -> Complexes:
        """`A_m` for each of the group's base stations."""
        noise = self.prices[group.stations, None, None] * np.eye(group.signals.shape[-1])
        return noise + self.problem.links.weighted_sums(duals, group.stations)

    def best_beams(self, duals: Floats, *, rough: bool = False) -> Complexes:
        beams = np.zeros((len(duals), self.problem.antenna_count), dtype=np.complex128)
        for group in self.groups:
            covariances, used = self.covariances(duals, group), slice(group.signals.shape[-1])
            if self.extended:
                found = pencil.top_eigenpairs(covariances, group.signals, group.owner)[1]
            else:
                near = None if self._last_beams is None else self._last_beams[group.users, used]
                find = rough_beams if rough else best_beams
                found = find(covariances, group.signals, group.owner, near)
            beams[group.users, used] = found
        # Turning a beam rounds it, so that comes before its gains are taken.
        self._last_beams = pencil.with_real_lead(beams)
        return self._last_beams

    def gains(self, beams: Complexes) -> Matrix:
        return cautious_gains(self.problem, beams, extended=self.extended)

    def fixed(self, gains: Matrix) -> FixedBeams:
        problem = self.problem
        return FixedBeams(gains, self.targets, problem.noise_w, self.prices[problem.serving_bs])
