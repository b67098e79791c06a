"""The dual problem, seen as an uplink in which each user transmits its dual λ as power."""

import numpy as np

from cellbeam.arrays import Complexes, Floats, traces
from cellbeam.certificate.rounding import cautious_gains
from cellbeam.maths import pencil
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.gains import own_links, weighted_sum
from cellbeam.problem import Problem
from cellbeam.solver.beam_finder import BeamFinder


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
        self.signals = own_links(problem.R, problem.serving_bs)
        # Roughly each user's dual with no interference: the unit in which duals are compared.
        self.lone_duals: Floats = (
            self.targets * self.prices[problem.serving_bs] / traces(self.signals)
        )
        self._finder = BeamFinder(self.signals, problem.serving_bs)
        self._noise = self.prices[:, None, None] * np.eye(problem.antenna_count)

    def covariances(self, duals: Floats) -> Complexes:
        """`A_m` for every BS."""
        return self._noise + weighted_sum(duals, self.problem.R)

    def best_beams(self, duals: Floats) -> Complexes:
        covariances = self.covariances(duals)
        if self.extended:
            beams = pencil.top_eigenpairs(covariances, self.signals, self.problem.serving_bs)[1]
        else:
            beams = self._finder.beams(covariances)
        # Turning a beam rounds it, so that comes before its gains are taken.
        return pencil.with_real_lead(beams)

    def gains(self, beams: Complexes) -> Floats:
        return cautious_gains(self.problem, beams, extended=self.extended)

    def coupling(self, gains: Floats) -> Coupling:
        return Coupling.of(gains.T, self.targets, self.prices[self.problem.serving_bs])
