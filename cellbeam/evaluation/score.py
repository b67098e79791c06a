"""What a design delivers: SINRs, rates, the use of its limits and, over fading, outage."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import values
from cellbeam.arrays import Complexes, Floats, Mask, to_db
from cellbeam.certificate.bounds import check_tol
from cellbeam.certificate.usage import limit_uses
from cellbeam.errors import InputError
from cellbeam.evaluation.design import transmission
from cellbeam.evaluation.fading import drawn_sinrs, sampled_sinrs
from cellbeam.evaluation.powers import least_powers, sinr_of
from cellbeam.evaluation.tally import Levels, Means
from cellbeam.problem import Problem, checked, derived
from cellbeam.result import LimitUse
from cellbeam.solver.central import check_objective, solve


@dataclass(frozen=True, kw_only=True)
class Score:
    """What beams and powers deliver to U users.

    Attributes:
        power_w: `[U]`, what is sent to each user.
        sinr_db: `[U]`, the mean signal over the mean interference and noise, as targets are set.
        rate_bps_hz: `[U]`, `log2(1 + SINR)` of that.
        on_target: `[U]`, who gets at least its target, within `tol`.
        limits: a `LimitUse` for each finite limit, with no prices.
        meets_limits: none is exceeded by more than `tol`.
        draws: how many draws or samples there were. With none, the attributes below are None.
        ergodic_rate_bps_hz: `[U]`, the mean rate over the draws.
        ergodic_rate_error_bps_hz: `[U]`, its standard error.
        ergodic_sum_rate_bps_hz: the sum of those rates.
        ergodic_sum_rate_error_bps_hz: its standard error.
        outage: `[U]`, the share of draws under the target.
        outage_error: `[U]`, its standard error.
        mean_outage: the mean of `outage` over the users.
        mean_outage_error: its standard error.
        percentiles: `[P]`, those asked for, from 0 to 100.
        sinr_percentiles_db: `[P, U]`, each user's SINR at those, to within 0.05 dB.
        sinr_percentiles_error_db: `[P, U]`, its standard error.

    >>> import cellbeam
    >>> problem = cellbeam.Problem([[[[1.0]]]], serving_bs=[0], sinr_target_db=0, noise_w=1.0)
    >>> score = cellbeam.evaluate(problem, beams=[[1]], power_w=[10.0])
    >>> score.meets_targets, round(score.least_power_w, 6), round(score.optimum_power_w, 6)
    (True, 1.0, 1.0)
    """

    power_w: Floats
    sinr_db: Floats
    rate_bps_hz: Floats
    on_target: Mask
    limits: tuple[LimitUse, ...]
    meets_limits: bool
    draws: int = 0
    ergodic_rate_bps_hz: Floats | None = None
    ergodic_rate_error_bps_hz: Floats | None = None
    ergodic_sum_rate_bps_hz: float | None = None
    ergodic_sum_rate_error_bps_hz: float | None = None
    outage: Floats | None = None
    outage_error: Floats | None = None
    mean_outage: float | None = None
    mean_outage_error: float | None = None
    percentiles: Floats | None = None
    sinr_percentiles_db: Floats | None = None
    sinr_percentiles_error_db: Floats | None = None
    _problem: Problem = field(repr=False)
    _beams: Complexes = field(repr=False)
    _tol: float = field(repr=False)

    @property
    def total_power_w(self) -> float:
        """The sum of `power_w`."""
        return float(self.power_w.sum())

    @property
    def sum_rate_bps_hz(self) -> float:
        """The sum of `rate_bps_hz`, with no weights."""
        return float(self.rate_bps_hz.sum())

    @property
    def meets_targets(self) -> bool:
        """Whether every user is `on_target`."""
        return bool(self.on_target.all())

    @cached_property
    def least_power_w(self) -> float:
        """What these beams need to meet the targets within the limits; inf if they cannot."""
        least_w = least_powers(self._problem, self._beams, self._tol)
        return math.inf if least_w is None else float(least_w.sum())

    @cached_property
    def optimum_power_w(self) -> float:
        """The least that any beams need: inf if infeasible, NaN if unproven. Solved when read."""
        best = solve(self._problem, conflict=False)
        if best.total_power_w and best.total_power_w <= best.lower_bound_w * (1 + self._tol):
            return best.total_power_w
        return math.inf if best.status == "infeasible" else math.nan

    @property
    def excess_db(self) -> float:
        """`least_power_w` over `optimum_power_w`. NaN if the optimum is not finite."""
        least_w, best_w = self.least_power_w, self.optimum_power_w
        return float(to_db(least_w / best_w)) if math.isfinite(best_w) else math.nan


def evaluate(
    problem: Problem,
    beams: ArrayLike,
    power_w: ArrayLike | None = None,
    *,
    draws: int = 0,
    seed: int = 0,
    samples: ArrayLike | Iterable[ArrayLike] | None = None,
    percentiles: ArrayLike = (5, 50, 95),
    serving_bs: ArrayLike | None = None,
    tol: float = 1e-4,
) -> Score:
    """Score anyone's beams and powers by their SINRs, rates and outage.

    Args:
        problem: the `Problem` that they are for.
        beams: `[U, N]`, complex. A beam `w` with power `p` sends `p ‖w‖²`.
        power_w: `[U]`, in watts. None takes the beams as they are sent.
        draws: how often to give each link a fresh `h ~ CN(0, R)`, with beams and powers fixed.
        seed: fixes the draws.
        samples: in place of draws, channels of your own, `[D, M, U, N]`, or an iterable of such
            batches. Beam `w` arrives as `hᴴ w`.
        percentiles: `[P]`, of each user's SINR over the draws, above 0 and below 100.
        serving_bs: `[U]`, if the design has its own association.
        tol: the share by which a target may be missed, or a limit exceeded, and still be met.

    Returns a `Score`. Raises `InputError`.

    >>> import cellbeam
    >>> problem = cellbeam.Problem([[[[1.0]]]], serving_bs=[0], sinr_target_db=0, noise_w=1.0)
    >>> score = cellbeam.evaluate(problem, beams=[[1]], power_w=[1.0], draws=100_000)
    >>> score.rate_bps_hz, score.outage.round(2)
    (array([1.]), array([0.63]))
    """
    check_tol(tol)
    _check_fading(draws, seed, has_samples=samples is not None)
    wanted = values.reals("percentiles", percentiles).ravel()
    for value in wanted[~((wanted > 0) & (wanted < 100))]:
        raise InputError(f"a percentile is {value:g}; it must be above 0 and below 100")
    problem = _snapshot(problem, serving_bs)
    directions, sent_w = transmission(problem, beams, power_w)
    sinr = sinr_of(problem, directions, sent_w)
    least = problem.sinr_target * (1 - tol)
    uses = limit_uses(problem, directions, sent_w, np.ones(problem.bs_count), None)
    score = Score(
        power_w=sent_w,
        sinr_db=to_db(sinr),
        rate_bps_hz=_rate_bps_hz(sinr),
        on_target=sinr >= least,
        limits=uses,
        meets_limits=all(each.use_w <= each.bound_w * (1 + tol) for each in uses),
        _problem=problem,
        _beams=directions,
        _tol=tol,
    )
    sent = directions * np.sqrt(sent_w)[:, None]
    if samples is not None:
        return _over_fading(score, sampled_sinrs(problem, sent, samples), least, wanted)
    if draws:
        return _over_fading(score, drawn_sinrs(problem, sent, draws, seed), least, wanted)
    return score


def _check_fading(draws: object, seed: object, *, has_samples: bool) -> None:
    for name, value in (("draws", draws), ("seed", seed)):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
            raise InputError(f"{name} is {value!r}; it must be a whole number, 0 or more")
    if draws and has_samples:
        raise InputError("give draws or samples, not both: the samples are the draws")


def _snapshot(problem: Problem, serving_bs: ArrayLike | None) -> Problem:
    """A copy, since the optimum is solved later, and its owner may have changed it by then."""
    problem = derived(checked(problem))
    check_objective(problem, "min-power", admit=False)
    chosen = problem.serving_bs if serving_bs is None else serving_bs
    problem.serving_bs = values.checked_serving_bs(chosen, problem.bs_count, problem.user_count)
    return checked(problem)


def _rate_bps_hz(sinr: Floats) -> Floats:
    return np.asarray(np.log1p(sinr) / math.log(2))


def _over_fading(score: Score, chunks: Iterable[Floats], least: Floats, wanted: Floats) -> Score:
    count = len(least)
    # Samples may tie the users together, so their total has a column, and an error, of its own.
    rates, outages, levels = Means(count + 1), Means(count + 1), Levels(count)
    for sinr in chunks:
        rate, is_out = _rate_bps_hz(sinr), sinr < least
        rates.add(np.column_stack([rate, rate.sum(axis=1)]))
        outages.add(np.column_stack([is_out, is_out.mean(axis=1)]))
        levels.add(to_db(sinr))
    levels_db, errors_db = levels.percentiles_db(wanted)
    return replace(
        score,
        draws=rates.count,
        ergodic_rate_bps_hz=rates.mean[:-1],
        ergodic_rate_error_bps_hz=rates.error[:-1],
        ergodic_sum_rate_bps_hz=float(rates.mean[-1]),
        ergodic_sum_rate_error_bps_hz=float(rates.error[-1]),
        outage=outages.mean[:-1],
        outage_error=outages.error[:-1],
        mean_outage=float(outages.mean[-1]),
        mean_outage_error=float(outages.error[-1]),
        percentiles=wanted,
        sinr_percentiles_db=levels_db,
        sinr_percentiles_error_db=errors_db,
    )
