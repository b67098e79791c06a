"""The nodes' own updates, taken in turns with no messages: the paper's notion of an iteration."""

import math

import numpy as np

from cellbeam.arrays import Complexes, Floats, from_db
from cellbeam.certificate.bounds import certify
from cellbeam.maths.cell import Cell
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.gains import weighted_sum
from cellbeam.maths.network_gains import network_gains
from cellbeam.problem import Problem
from cellbeam.scenarios.settings import Settings
from usernode.power import demand_w
from usernode.radio import Measurement

_CEILING = float(from_db(Settings().ceiling_db))


class Lockstep:
    """A network with no messages: in each step, every BS works from the duals of the last."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        is_own = problem.serving_bs == np.arange(problem.bs_count)[:, None]
        self._members = [np.flatnonzero(own) for own in is_own]
        targets = problem.sinr_target
        self._cells = [Cell(problem.R[bs, own], targets[own]) for bs, own in enumerate(is_own)]
        self._foreign = problem.R * ~is_own[:, :, None, None]
        self._identity = np.eye(problem.antenna_count)
        signals = problem.R[problem.serving_bs, np.arange(problem.user_count)]
        self.duals: Floats = np.zeros(problem.user_count)
        self.beams: Complexes = np.linalg.eigh(signals)[1][..., -1]
        self.power_w: Floats = np.zeros(problem.user_count)

    def paper_duals(self, failure_probability: float, rng: np.random.Generator) -> float:
        """Each dual keeps its value with this probability. Returns `‖Δλ‖`; inf if all did."""
        before, updated = self.duals, np.empty_like(self.duals)
        for own, cell, outside in zip(self._members, self._cells, self._outsides(), strict=True):
            updated[own] = cell.paper_duals(outside, before[own])
        fails = rng.random(len(before)) < failure_probability
        self.duals = np.where(fails, before, updated)
        return math.inf if fails.all() else float(np.linalg.norm(self.duals - before))

    def paper_beams(self) -> None:
        for own, cell, outside in zip(self._members, self._cells, self._outsides(), strict=True):
            self.beams[own] = cell.paper_beams(outside, self.duals[own], self.beams[own])

    def paper_powers(self) -> None:
        """Each user measures and demands once, and is granted what it asks."""
        problem, gains = self.problem, self._gains()
        own_gains = gains.diagonal().copy()
        np.fill_diagonal(gains, 0.0)
        interference_w = gains @ self.power_w + problem.noise_w
        self.power_w = np.array(
            [
                demand_w("paper", target_db, Measurement(0, sent_w, gain, heard_w))
                for target_db, sent_w, gain, heard_w in zip(
                    problem.sinr_target_db, self.power_w, own_gains, interference_w, strict=True
                )
            ]
        )

    def exact_cells(self) -> None:
        """The update of `fast`: each BS solves its own cell."""
        for own, cell, outside in zip(self._members, self._cells, self._outsides(), strict=True):
            ceiling = _CEILING * cell.targets / cell.best_gains
            self.duals[own], self.beams[own] = cell.solve(outside, ceiling, self.beams[own])

    def is_proven(self, tol: float) -> bool:
        """Whether the state is certified optimal, once power control has settled."""
        problem = self.problem
        power_w = Coupling.of(self._gains(), problem.sinr_target, problem.noise_w).fixed_point()
        return (
            power_w is not None and certify(problem, self.beams, power_w, self.duals, tol).optimal
        )

    def _outsides(self) -> Complexes:
        return self._identity + weighted_sum(self.duals, self._foreign)

    def _gains(self) -> Floats:
        return np.asarray(network_gains(self.problem.links, self.problem.serving_bs, self.beams))
