"""A quick answer to whether some users fit within caps on every BS, asked again and again.

Each round balances under the one budget that the prices make of the caps, and moves the prices a
little. It starts where the last question ended.
"""

import numpy as np

from cellbeam.arrays import Floats, Indices, Mask
from cellbeam.engine.constraints import Constraints
from cellbeam.engine.point import FixedBeams, balance
from cellbeam.engine.prices import Damping, price_step
from cellbeam.maths.gains import beam_gains, cells, weighted_sum
from cellbeam.problem import Problem
from cellbeam.solver.beam_finder import best_beams
from cellbeam.solver.newton import Conflict

_MAX_ROUNDS = 40
_MAX_STEP = 2.0  # of a price's logarithm
# The curvature would cost more than it saves. So take one that is too high, and let the steps grow.
_LONGEST_STEP = 100.0
_LEAST_PRICE = 1e-6  # of the caps at one BS, as a share of the dearest
_ROOM = 1e-6  # under the caps, so that the exact solver agrees


class Fitting:
    def __init__(self, problem: Problem, caps_w: Floats) -> None:
        self._problem, self._caps_w = problem, caps_w
        self._prices = 1 / caps_w
        self._duals = np.zeros(problem.user_count)
        self._beams = np.zeros((problem.user_count, problem.antenna_count), dtype=np.complex128)
        self._gains = np.zeros((problem.user_count,) * 2)  # from each beam to each user

    def afresh(self) -> "Fitting":
        """A new search on this problem, for a question that would spoil the warm start."""
        return Fitting(self._problem, self._caps_w)

    def conflict(self, users: Mask) -> Conflict | bool | None:
        """False if they fit, and None if it cannot tell. A conflict has its blame, but no proof."""
        problem, members = self._problem, np.flatnonzero(users)
        serving_bs, noise_w = problem.serving_bs[members], problem.noise_w[members]
        targets, used = problem.sinr_target[members], np.unique(serving_bs)
        caps_w, prices = self._caps_w[used], self._prices[used]
        caps = Constraints.caps(used.searchsorted(serving_bs), caps_w)
        self._duals[~users] = 0.0
        self._join(members[self._duals[members] == 0], members)
        damping = Damping(np.ones(len(used)), np.zeros(len(used)))
        no_box = np.full(len(used), -np.inf), np.full(len(used), np.inf)

        def fixed() -> FixedBeams:
            gains = self._gains[np.ix_(members, members)].T
            return FixedBeams(gains, targets, noise_w, caps.costs(prices))

        beams = fixed()
        for _ in range(_MAX_ROUNDS):
            point = balance(
                beams, float(prices @ caps_w), beams.dual_law.need(self._duals[members])
            )
            exact = beams.on_target(point.duals) if point.share > 1 else None
            if exact and (caps.use_w(exact.power_w) <= caps_w * (1 - _ROOM)).all():
                self._duals[members] = point.duals
                return False
            use_w = caps.use_w(point.power_w)
            curvature = np.diag(prices * np.sqrt(use_w * caps_w))
            damping = damping.after(
                price_step(prices, use_w, caps_w, curvature, no_box), _LONGEST_STEP
            )
            prices = prices * np.exp(np.clip(damping.shares * damping.last, -_MAX_STEP, _MAX_STEP))
            prices = np.maximum(prices / (prices * caps_w).max(), _LEAST_PRICE / caps_w)
            point = balance(fixed(), float(prices @ caps_w), point.duals)
            self._prices[used], self._duals[members] = prices, point.duals
            self._turn(members, members)
            beams = fixed()
            # The duals spend the whole budget, and no user's best beam reaches its target.
            if (beams.dual_law.need(point.duals) > point.duals).all():
                return Conflict(self._beams[members], None, point.blame)
        return None

    def _turn(self, users: Indices, members: Indices) -> None:
        """Give `users` the best beams for the duals of the `members`, among whom they are."""
        problem = self._problem
        for bs, places in cells(problem.serving_bs[users]):
            cell, links = users[places], problem.links.at(bs, members)
            size, owner = links.shape[-1], np.zeros(len(cell), dtype=np.intp)
            covariance = self._prices[bs] * np.eye(size) + weighted_sum(self._duals[members], links)
            near = self._beams[cell, :size] if self._beams[cell].any(axis=1).all() else None
            beams = best_beams(covariance[None], problem.links.at(bs, cell), owner, near)
            self._beams[cell, :size] = beams
            self._gains[np.ix_(cell, members)] = beam_gains(links, beams).T

    def _join(self, newcomers: Indices, members: Indices) -> None:
        self._turn(newcomers, members)
        for bs, places in cells(self._problem.serving_bs[members]):
            links = self._problem.links.at(bs, newcomers)
            gains = beam_gains(links, self._beams[members[places], : links.shape[-1]])
            self._gains[np.ix_(members[places], newcomers)] = gains.T
