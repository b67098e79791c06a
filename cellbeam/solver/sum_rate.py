"""The largest weighted sum rate that a local search from every baseline finds within the limits."""

import math
from contextlib import suppress

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, to_db
from cellbeam.baselines.beams import METHODS, baseline_beams
from cellbeam.engine.prices import Damping
from cellbeam.errors import InputError
from cellbeam.problem import Problem
from cellbeam.result import Result
from cellbeam.solver.answers import uses
from cellbeam.solver.loads import bounds_w, loaded
from cellbeam.solver.progress import Progress, silent
from cellbeam.solver.sum_rate_model import RateModel
from cellbeam.solver.sum_rate_powers import (
    STEPS_PER_CHECK,
    Beamed,
    Designs,
    are_settled,
    first_designs,
    with_best_powers,
)

_MAX_CHECKS = 150
_LONGEST_STEP = 8.0


def best_powers(problem: Problem, beams: Complexes) -> Floats:
    """`[U]`: the best powers found for these unit beams `[U, N]`. Raises InputError."""
    model = RateModel(problem)
    starts = first_designs(model, beams[None])
    found = with_best_powers(model, starts, np.arange(len(starts.rates))[None]).best()
    return _trimmed(problem, beams, found.power_w[0])


def highest_sum_rate(problem: Problem, progress: Progress = silent) -> Result:
    """Never below a baseline with its `best_powers`, since those are among the candidates."""
    model, baselines = RateModel(problem), []
    for method in METHODS:
        with suppress(InputError):  # zero forcing may not exist
            baselines.append(baseline_beams(problem, method))
    starts = first_designs(model, np.array(baselines))
    rivals = np.arange(len(starts.rates)).reshape(-1, len(baselines)).T
    baseline = with_best_powers(model, starts, rivals).best()
    found = _climbed(model, starts, progress)
    if baseline.rates[0] > found.rates[0]:
        found = _climbed(model, baseline, progress)
    if problem.constraints:  # beams that still turn a little leave some of these limits unused
        filled = with_best_powers(model, found, np.zeros((1, 1), np.intp))
        found = found._replace(power_w=filled.power_w)
    return _result(model, found)


def _climbed(model: RateModel, starts: Designs, progress: Progress) -> Designs:
    """Alternate the priced beam step with the power step. Gives the best design that it met."""
    weights, best, (rates, beams, power_w, prices) = model.weights, starts.best(), starts
    beamed, follow = Beamed.of(model, beams), bool(model.problem.constraints)
    power_w, damping = beamed.revived(power_w), Damping(np.ones(prices.shape), 0 * prices)
    for _ in range(_MAX_CHECKS):
        for _ in range(STEPS_PER_CHECK):
            duals = beamed.duals(weights, power_w)
            if follow:
                prices = _in_scale(prices, duals)
            beams = model.best_beams(duals, prices)
            beamed = Beamed.of(model, beams)
            power_w, stepped = beamed.step(weights, power_w, prices, beams_follow=follow)
            if follow:  # beams may turn far less than the step allows for
                damping = damping.after(np.log(stepped / prices), _LONGEST_STEP)
                rises = damping.last.clip(min=0.0)
                stepped *= np.exp(rises * (damping.shares.clip(min=1.0) - 1)).clip(max=10.0)
            prices = stepped
        before, (rates, kept_w) = rates, beamed.scored(weights, power_w)
        if rates.max() >= best.rates[0]:
            best = Designs(rates, beams, kept_w, prices).best()
        progress(f"the sum rate is {_bps_hz(model, best.rates[0]):.6g} bit/s/Hz so far")
        going = ~are_settled(before, rates, best.rates)
        # The rate can stand still while the price of an exceeded limit is on its way up.
        going |= (beamed.shares(power_w).max(axis=1) > 1.01) & (rates > 0.5 * best.rates)
        if not going.any():
            break
        beamed = Beamed._make(each[going] for each in beamed)
        damping = Damping._make(each[going] for each in damping)
        rates, power_w, prices = rates[going], power_w[going], prices[going]
    return best


def _in_scale(prices: Floats, duals: Floats) -> Floats:
    """The two sums agree at any stationary point, so keep them within a factor of two.

    Beams can dodge a limit at any level of prices, which would then never rise to that of the rate.
    """
    ratios = (duals.sum(axis=1) + 1e-200) / prices.sum(axis=1)
    return np.asarray(prices * (ratios / ratios.clip(0.5, 2.0))[:, None])


def _result(model: RateModel, found: Designs) -> Result:
    problem, beams, first = model.problem, found.beams[0], len(model.stations)
    power_w = _trimmed(problem, beams, found.power_w[0])
    beamed = Beamed.of(model, found.beams)
    signal, noise = beamed.heard(power_w[None])
    sinr, unit = (signal / noise)[0], _bps_hz(model, 1.0)
    # A limit with room has no price, though the search only brings it close to zero.
    charged = unit * found.prices[0] * (beamed.shares(power_w[None])[0] > 0.99)
    prices = np.append(np.zeros(problem.bs_count), charged[first:] / problem.constraints.bounds_w)
    prices[model.stations] = charged[:first] / model.caps_w
    return Result(
        status="feasible",
        lower_bound_w=0.0,
        power_w=power_w,
        beams=beams,
        duals=unit * beamed.duals(model.weights, power_w[None])[0] / problem.noise_w,
        sinr_db=to_db(sinr),
        serving_bs=problem.serving_bs,
        admitted=np.ones(problem.user_count, dtype=bool),
        limits=uses(problem, beams, power_w, prices),
        sum_rate_bps_hz=_bps_hz(model, np.log1p(sinr) @ model.weights),
        sum_rate_bound_bps_hz=_bps_hz(model, _interference_free(model)),
    )


def _interference_free(model: RateModel) -> float:
    """A bound: each BS water-fills its total over its users' best gains, and nobody interferes.

    It is worked out as the Lagrange dual, which is a bound whatever rounding does to the level.
    """
    gains, total = model.best_gains(), 0.0
    for place, total_w in enumerate(model.totals_w):
        users = np.flatnonzero((model.owner == place) & (model.weights > 0))
        users = users[np.argsort(-model.weights[users] * gains[users])]
        weights, own = model.weights[users], gains[users]
        if users.size:
            price = (weights.cumsum() / (total_w + (1 / own).cumsum())).max()
            snr = np.maximum(weights * own / price - 1, 0.0)
            total += price * total_w + weights @ (np.log1p(snr) - snr / (1 + snr))
    return total * (1 + 1e-12)


def _bps_hz(model: RateModel, nats: float) -> float:
    return float(nats * model.weight_unit / math.log(2))


def _trimmed(problem: Problem, beams: Complexes, power_w: Floats) -> Floats:
    """Short of every limit by enough that it holds in whatever order its sum is taken."""
    limits = loaded(problem, beams, bounds_w(problem))
    fullest = (limits.use_w(power_w) / limits.bounds_w).max()
    return np.asarray(power_w / max(fullest * (1 + 4 * EPSILON * len(power_w)), 1.0))
