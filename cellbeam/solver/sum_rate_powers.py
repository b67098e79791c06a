"""The step on powers and prices that raises the sum rate, for S designs at once."""

from typing import NamedTuple, Self

import numpy as np

from cellbeam.arrays import Complexes, Floats, Indices, Mask
from cellbeam.solver.sum_rate_model import RateModel

_GIVE = (
    1e-3  # a limit exceeded by this share doubles its price, so that dependent ones are solvable
)
_FALL = 0.02  # in one step, a power falls to no less than this share
_PRICE_STEP = 10.0
_LEAST = 1e-12  # of a power or a price, relative to its natural size
_SILENT = 1e-6
STEPS_PER_CHECK = 3
_MAX_CHECKS = 40
_SETTLED = 1e-5  # relative change of the sum rate between checks
_CATCHING_UP = 0.02  # the share of its distance from the best that a design must gain meanwhile


class Beamed(NamedTuple):
    """What fixed beams make of a watt, in the units of `RateModel`."""

    gains: Floats  # [S, U, U]
    own: Floats  # [S, U]: their diagonals
    cross: Floats  # [S, U, U]: the rest
    loads: Floats  # [S, L, U]
    most_w: Floats  # [S, U]: what each beam could take alone
    faint_w: Floats  # [S, U]: that, or what reaches the noise if it is less

    @classmethod
    def of(cls, model: RateModel, beams: Complexes) -> Self:
        gains, loads = model.gains(beams), model.loads(beams)
        cross = gains * (1 - np.eye(gains.shape[1]))
        own, dearest = gains.diagonal(axis1=1, axis2=2), loads.max(axis=1)
        return cls(gains, own, cross, loads, 1 / dearest, 1 / np.maximum(own, dearest))

    def heard(self, power_w: Floats) -> tuple[Floats, Floats]:
        """Each user's signal, and its interference plus noise."""
        return self.own * power_w, 1 + _times(self.cross, power_w)

    def shares(self, power_w: Floats) -> Floats:
        """`[S, L]`: how much of each limit these powers use."""
        return _times(self.loads, power_w)

    def revived(self, power_w: Floats) -> Floats:
        """A step needs every power above zero."""
        return np.maximum(power_w, _LEAST * self.faint_w)

    def within_limits(self, power_w: Floats) -> Floats:
        """Each beam is scaled back by the worst of the limits that it loads."""
        excess = (self.shares(power_w)[:, :, None] * (self.loads > 0)).max(axis=1)
        return np.asarray(power_w / np.maximum(excess, 1.0))

    def scored(self, weights: Floats, power_w: Floats) -> tuple[Floats, Floats]:
        """The sum rates in nats, and the powers that give them: within limits, traces removed."""
        is_on = power_w > _SILENT * self.faint_w
        power_w = self.within_limits(power_w * is_on)
        signal, noise = self.heard(power_w)
        return np.log1p(signal / noise) @ weights, power_w

    def duals(self, weights: Floats, power_w: Floats) -> Floats:
        """The nats that each user loses for each unit of interference."""
        signal, noise = self.heard(power_w)
        return weights * signal / (noise * (noise + signal))

    def first_prices(self, weights: Floats, power_w: Floats) -> Floats:
        """What each beam earns, shared among the limits that it loads."""
        signal, noise = self.heard(power_w)
        shares = self.loads / self.loads.sum(axis=1, keepdims=True)
        return _floored(_times(shares, weights * signal / (noise + signal)))

    def step(
        self, weights: Floats, power_w: Floats, prices: Floats, *, beams_follow: bool = False
    ) -> tuple[Floats, Floats]:
        """Newton's step on powers and prices, with the curvature of the rate's concave part.

        If `beams_follow`, the next beams will turn away from a limit whose price has risen. The
        step allows for the most that they can, or the prices would overshoot.
        """
        signal, noise = self.heard(power_w)
        slopes, costs = weights / (noise + signal), _through(prices, self.loads)
        gradient = slopes * self.own - _through(slopes * signal / noise, self.cross) - costs
        room = 1 - self.shares(power_w)
        give = np.maximum(room, 0.0) + _GIVE
        if beams_follow:
            others = 1 - prices[:, :, None] * self.loads / costs[:, None]
            give += 2 * _times(self.loads * others, power_w)
        stiffness = prices / give
        bend = (self.gains.swapaxes(1, 2) * (slopes / (noise + signal))[:, None]) @ self.gains
        bend += (self.loads.swapaxes(1, 2) * stiffness[:, None]) @ self.loads
        # This term keeps each power between nothing and the most that its beam could take.
        diagonal = np.einsum("sii->si", bend)
        diagonal += np.maximum(-gradient / power_w, gradient / self.most_w) + _LEAST * diagonal
        pull = gradient + _through(stiffness * room, self.loads)
        change_w = np.asarray(np.linalg.solve(bend, pull[:, :, None])[:, :, 0], np.float64)
        rise = 1 + (_times(self.loads, change_w) - room) / give
        least_w = self.revived(_FALL * power_w)
        return (
            np.minimum(np.maximum(power_w + change_w, least_w), 2 * self.most_w),
            _floored(prices * np.minimum(np.maximum(rise, 1 / _PRICE_STEP), _PRICE_STEP)),
        )


class Designs(NamedTuple):
    rates: Floats  # [S], in nats
    beams: Complexes  # [S, U, N]
    power_w: Floats  # [S, U]
    prices: Floats  # [S, L]

    def best(self) -> "Designs":
        return Designs._make(each[self.rates.argmax(), None] for each in self)


def first_designs(model: RateModel, beams: Complexes) -> Designs:
    """For S sets of beams: S with all users on, S with the best alone, S with each cell's best."""
    beamed, weights = Beamed.of(model, beams), model.weights
    alone = weights * np.log1p(beamed.own * beamed.most_w)
    users = np.arange(len(weights))
    chosen = [np.ones(alone.shape, bool), alone.argmax(axis=1)[:, None] == users]
    if len(model.stations) > 1:
        is_mate = model.owner[:, None] == model.owner
        chosen.append((alone[:, None] * is_mate).argmax(axis=2) == users)
    beamed = Beamed._make(np.concatenate([each] * len(chosen)) for each in beamed)
    power_w = beamed.within_limits(beamed.revived(np.concatenate(chosen) * beamed.most_w))
    rates = beamed.scored(weights, power_w)[0]
    prices = beamed.first_prices(weights, power_w)
    return Designs(rates, np.concatenate([beams] * len(chosen)), power_w, prices)


def with_best_powers(model: RateModel, designs: Designs, rivals: Indices) -> Designs:
    """The best that each design meets on its way, with its beams fixed.

    Each row of `rivals` lists designs of which only the best is wanted. A row takes the same steps
    whatever other rows there are, and no fewer for them, so it never ends lower.
    """
    beamed, weights = Beamed.of(model, designs.beams), model.weights
    power_w, prices = beamed.revived(designs.power_w), designs.prices
    best, best_w = beamed.scored(weights, power_w)
    rates, is_done = best, np.zeros(len(rivals), bool)
    for _ in range(_MAX_CHECKS):
        for _ in range(STEPS_PER_CHECK):
            power_w, prices = beamed.step(weights, power_w, prices)
        before, (rates, kept_w) = rates, beamed.scored(weights, power_w)
        best_w, best = np.where((rates > best)[:, None], kept_w, best_w), np.maximum(rates, best)
        is_done |= are_settled(before[rivals], rates[rivals], best[rivals]).all(axis=1)
        if is_done.all():
            break
    return Designs(best, designs.beams, best_w, prices)


def are_settled(before: Floats, rates: Floats, best: Floats) -> Mask:
    """Which of the rivals on the last axis are at rest, or too slow to catch up with the best."""
    behind = best.max(axis=-1, keepdims=True) - rates
    return np.asarray(np.abs(rates - before) <= np.maximum(_SETTLED * rates, _CATCHING_UP * behind))


def _floored(prices: Floats) -> Floats:
    return np.asarray(np.maximum(prices, _LEAST * prices.max(axis=1, keepdims=True) + 1e-200))


def _times(matrices: Floats, columns: Floats) -> Floats:
    return (matrices @ columns[:, :, None])[:, :, 0]


def _through(rows: Floats, matrices: Floats) -> Floats:
    return (rows[:, None] @ matrices)[:, 0]
