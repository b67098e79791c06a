"""The largest weighted sum rate that a local search from every baseline finds within the limits."""

import math
from contextlib import suppress

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats, to_db
from cellbeam.baselines.beams import METHODS, baseline_beams
from cellbeam.errors import InputError
from cellbeam.problem import Problem
from cellbeam.result import Result
from cellbeam.solver.answers import uses
from cellbeam.solver.loads import bounds_w, loaded
from cellbeam.solver.progress import Progress, silent
from cellbeam.solver.sum_rate_model import RateModel
from cellbeam.solver.sum_rate_powers import Beamed, Designs, first_designs, with_best_powers

_MAX_ROUNDS = 400
_PATIENCE = 3  # rounds over which progress is judged
_SETTLED = 1e-5  # relative change of the sum rate


def best_powers(problem: Problem, beams: Complexes) -> Floats:
    """`[U]`: the best powers found for these unit beams `[U, N]`. Raises InputError."""
    model = RateModel(problem)
    found = with_best_powers(model, first_designs(model, beams[None]))
    return _trimmed(problem, beams, found.power_w[found.rates.argmax()])


def highest_sum_rate(problem: Problem, progress: Progress = silent) -> Result:
    """Never below a baseline with its `best_powers`, since those are among the candidates."""
    model, baselines = RateModel(problem), []
    for method in METHODS:
        with suppress(InputError):  # zero forcing may not exist
            baselines.append(baseline_beams(problem, method))
    starts = first_designs(model, np.array(baselines))
    found = _climbed(model, starts, progress)
    found = with_best_powers(model, starts.and_also(found.best()))
    return _result(model, found.best())


def _climbed(model: RateModel, starts: Designs, progress: Progress) -> Designs:
    """Alternate the priced beam step with the power step. Gives the best that each start met."""
    weights, best, (_, beams, power_w, prices) = model.weights, starts, starts
    beamed, history = Beamed.of(model, beams), [starts.rates]
    for _ in range(_MAX_ROUNDS):
        beams = model.best_beams(beamed.duals(weights, power_w), prices)
        beamed = Beamed.of(model, beams)
        follow = bool(model.problem.constraints)
        power_w, prices = beamed.step(weights, power_w, prices, beams_follow=follow)
        rates, kept_w = beamed.scored(weights, power_w)
        best = best.or_better(Designs(rates, beams, kept_w, prices))
        history.append(rates)
        progress(f"the sum rate is {_bps_hz(model, best.rates.max()):.6g} bit/s/Hz so far")
        if len(history) > _PATIENCE:
            change = np.abs(rates - history[-1 - _PATIENCE])
            # A start that trails by more than it could gain at this pace is not waited for.
            if (change <= np.maximum(_SETTLED * rates, 0.02 * (best.rates.max() - rates))).all():
                break
    return best


def _result(model: RateModel, found: Designs) -> Result:
    problem, beams, first = model.problem, found.beams[0], len(model.stations)
    power_w = _trimmed(problem, beams, found.power_w[0])
    beamed = Beamed.of(model, found.beams)
    signal, noise = beamed.heard(power_w[None])
    sinr, unit = (signal / noise)[0], _bps_hz(model, 1.0)
    # A limit with room has no price, though the search only brings it close to zero.
    charged = unit * found.prices[0] * (beamed.loads[0] @ power_w > 0.99)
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
