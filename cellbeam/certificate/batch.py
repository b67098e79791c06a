"""The verdict of `bounds` for a batch of networks without limits, where rounding is no issue."""

from typing import NamedTuple

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, Mask
from cellbeam.certificate.surplus import Surplus
from cellbeam.maths.batch import Batch, Couplings, diagonals
from cellbeam.maths.coupling import RESIDUAL


class Verdicts(NamedTuple):
    """One row for each network. Its numbers mean nothing unless it is `optimal`."""

    optimal: Mask
    lower_bound_w: Floats
    power_w: Floats
    sinr: Floats
    gains: Floats  # as `cautious_gains` gives them


def verdicts(
    batch: Batch, noise_w: Floats, beams: Complexes, duals: Floats, blur: float, tol: float
) -> Verdicts:
    """For unit beams at the powers that they need, and positive duals.

    A network for which `certify` would turn to extended precision is not `optimal` here.
    """
    by_beam = batch.gains(beams, blur)
    diagonals(by_beam)[:] -= 2 * blur * batch.own_gains
    gains = by_beam.swapaxes(1, 2)
    law = Couplings(np.divide(gains, noise_w[:, :, None], order="C"), batch.targets)
    power_w = law.solutions()
    shares = power_w / law.need(power_w)  # of each target
    is_met = (power_w > 0) & (law.own > 0) & (np.abs(shares - 1) <= min(RESIDUAL, tol))

    # Caution acts as extra noise, as in `needed_power`.
    link_gains = batch.links[..., :: 2 * beams.shape[-1] + 2].sum(axis=3)
    heard_w = (power_w[:, None, :] @ link_gains.take(batch.serving_bs, axis=1))[:, 0]
    is_met &= blur * (heard_w + power_w * batch.own_gains / batch.targets) <= tol / 10 * noise_w

    lower_w = _lower_bounds_w(batch, noise_w, duals, tol)
    is_tight = np.abs(power_w.sum(axis=1) - lower_w) <= tol * lower_w
    optimal = is_met.all(axis=1) & is_tight & np.isfinite(lower_w)
    return Verdicts(optimal, lower_w, power_w, shares * batch.targets, gains)


def _lower_bounds_w(batch: Batch, noise_w: Floats, duals: Floats, tol: float) -> Floats:
    own_weights, user_count = duals / batch.targets, duals.shape[1]
    each = (-1, *batch.signals.shape[2:])
    surplus = Surplus._of(
        batch.sums(-duals, own_weights).reshape(each),
        batch.signals.reshape(each),
        own_weights.ravel(),
        user_count,
        extended=False,
    )
    most = surplus.at_most.reshape(duals.shape).max(axis=1)
    is_clear = surplus.rounding.reshape(duals.shape).max(axis=1) <= tol / 10 * most
    asked = (duals * noise_w).sum(axis=1) * (1 - (4 + user_count) * EPSILON)
    return np.where(is_clear, asked / most, 0.0)
