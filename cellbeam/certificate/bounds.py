"""What a set of duals, beams and powers proves, whoever found them and however."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from cellbeam.arrays import EPSILON, Complexes, Floats
from cellbeam.certificate.choices import Surpluses, surpluses
from cellbeam.certificate.rounding import needed_power
from cellbeam.certificate.usage import bs_power_w as bs_power_w
from cellbeam.certificate.usage import charges_of, most_power_w, within_caps
from cellbeam.errors import InputError
from cellbeam.maths.coupling import sinr
from cellbeam.maths.sparse import Matrix
from cellbeam.problem import Problem, checked, opened
from cellbeam.result import Association, LimitUse, Status

CAP_SLACK = 1e-8  # for rounding
_LEAST_NET = 1e-7  # of what the duals ask: with less left after charges, a slight surplus counts


@dataclass(frozen=True)
class Certificate:
    """What `certify` can prove of one design.

    Attributes:
        total_power_w: what is transmitted.
        lower_bound_w: no choice of beams and powers meets the targets with less; inf if
            the duals prove that none meets them at all, and 0 if they prove nothing.
        upper_bound_w: what these beams need to meet the targets exactly, whatever the limits;
            inf if they cannot.
        sinr: `[U]`, what each user gets, as a ratio.
        feasible: within `tol`, every target is met, every power is the one that these beams
            need, and no limit is exceeded. So a design that exceeds its targets is not.
        optimal: feasible, and the total and both bounds agree within `tol`.
        meets_targets: every user gets at least its target, within `tol`. More is allowed.
        meets_caps: no limit is exceeded: of a BS, an antenna, a group or a protected receiver.
        capped_upper_bound_w: `upper_bound_w` if that keeps to the limits, and otherwise inf. So
            the optimum is never above it.

    >>> import cellbeam
    >>> problem = cellbeam.Problem([[[[1.0]]]], serving_bs=[0], sinr_target_db=0, noise_w=2.0)
    >>> verdict = cellbeam.certify(problem, beams=[[1]], power_w=[1.0], duals=[1.0])
    >>> verdict.feasible, round(verdict.lower_bound_w, 6), round(float(verdict.sinr[0]), 6)
    (False, 2.0, 0.5)
    """

    total_power_w: float
    lower_bound_w: float
    upper_bound_w: float
    sinr: Floats
    feasible: bool
    optimal: bool
    _: KW_ONLY  # `certify` always gives these
    meets_targets: bool | None = None
    meets_caps: bool | None = None
    capped_upper_bound_w: float = math.inf

    @property
    def status(self) -> Status:
        """The verdict as one word, as `Result.status` has it."""
        if self.feasible:
            return "optimal" if self.optimal else "feasible"
        return "infeasible" if math.isinf(self.lower_bound_w) else "not_converged"


def certify(
    problem: Problem,
    beams: ArrayLike,
    power_w: ArrayLike,
    duals: ArrayLike,
    tol: float = 1e-4,
    *,
    limits: Iterable[LimitUse] = (),
    association: Association = "given",
) -> Certificate:
    """Judge any design, whatever produced it, and bound the optimum from below.

    Args:
        problem: the `Problem` to judge it against.
        beams: `[U, N]`, complex. A beam `w` with power `p` transmits `p ‖w‖²`.
        power_w: `[U]`, in watts.
        duals: `[U]`, in watts for each watt of noise, as `Result.duals`. They give the lower bound.
        tol: the relative error allowed; above 0 and at most 0.1.
        limits: `Result.limits`, of which only the prices count. The lower bound needs them where
            an antenna, a group or a protected receiver is at its limit.
        association: with "best", the lower bound holds whichever allowed BS serves each user. The
            beams are still those of `problem.serving_bs`.

    Returns a `Certificate`. Values that make no sense, such as NaN or a negative power, prove
    nothing and raise nothing. A wrong shape raises `InputError`.

    >>> import cellbeam
    >>> problem = cellbeam.load("hex7")
    >>> best = cellbeam.solve(problem)
    >>> cellbeam.certify(problem, best.beams, best.power_w, best.duals, limits=best.limits).status
    'optimal'
    >>> cellbeam.certify(problem, best.beams, 0.99 * best.power_w, best.duals).meets_targets
    False
    """
    check_tol(tol)
    check_association(association)
    problem = opened(problem) if association == "best" else checked(problem)
    users = (problem.user_count,)
    duals = _shaped("duals", duals, users).real
    directions, sent_w, sensible = _transmission(
        _shaped("beams", beams, (*users, problem.antenna_count)),
        _shaped("power_w", power_w, users).real,
    )
    charges = charges_of(problem, limits)
    gains, needed_w = needed_power(problem, directions, tol)
    verdict = verdict_of(problem, directions, gains, needed_w, sent_w, duals, tol, charges)
    if sensible:
        return verdict
    return replace(verdict, feasible=False, optimal=False, meets_targets=False, meets_caps=False)


def verdict_of(
    problem: Problem,
    beams: Complexes,
    gains: Matrix,
    needed_w: Floats | None,
    sent_w: Floats,
    duals: Floats,
    tol: float,
    charges: Floats | None = None,
) -> Certificate:
    """`certify`, given what `needed_power` returns for the beams."""
    lower_w = lower_bound_w(problem, duals, tol, charges)
    achieved = sinr(gains, sent_w, problem.noise_w)
    total_w = float(sent_w.sum())
    upper_w = math.inf if needed_w is None else float(needed_w.sum())
    meets_targets = bool((achieved >= problem.sinr_target * (1 - tol)).all())
    meets_caps = within_caps(problem, beams, sent_w)
    feasible = bool(
        needed_w is not None
        and (np.abs(sent_w - needed_w) <= tol * needed_w).all()
        and meets_targets
        and meets_caps
    )
    spread_w = max(total_w, upper_w, lower_w) - min(total_w, upper_w, lower_w)
    # Beams that need more than a cap bound nothing: the last watt under a cap can be very dear.
    bounds_above = needed_w is not None and within_caps(problem, beams, needed_w / (1 + CAP_SLACK))
    optimal = feasible and bounds_above and math.isfinite(lower_w) and spread_w <= tol * lower_w
    return Certificate(
        total_w,
        lower_w,
        upper_w,
        achieved,
        feasible,
        optimal,
        meets_targets=meets_targets,
        meets_caps=meets_caps,
        capped_upper_bound_w=upper_w if bounds_above else math.inf,
    )


def check_tol(tol: float) -> None:
    if not 0 < tol <= 0.1:
        raise InputError(f"tol is {tol:g}; it must be above 0 and at most 0.1")


def check_association(association: Association) -> None:
    if association not in get_args(Association):
        raise InputError(f"association is {association!r}; it must be 'given' or 'best'")


def _shaped(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Complexes:
    try:
        array = np.asarray(value, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.shape != shape:
        raise InputError(f"{name} has shape {list(array.shape)}; it must be {list(shape)}")
    return array


def _transmission(beams: Complexes, power_w: Floats) -> tuple[Complexes, Floats, bool]:
    """Unit beams, the watts on each, and whether all made sense. The others count as silent."""
    with np.errstate(all="ignore"):
        norms = np.sqrt((beams.conj() * beams).real.sum(axis=1))
        # Rescaling a unit beam would only shift the rounding in its nulls.
        norms[np.abs(norms - 1) <= 4 * EPSILON] = 1.0
        aimed = (norms > 1e-100) & (norms < 1e100)
        sent_w = power_w * norms**2
        sensible = aimed & (sent_w >= 0) & (sent_w < 1e200)
        directions = np.where(aimed[:, None], beams / norms[:, None], 0.0)
    return directions, np.where(sensible, sent_w, 0.0), bool(sensible.all())


def lower_bound_w(
    problem: Problem, duals: Floats, tol: float = 1e-4, charges: Floats | None = None
) -> float:
    """The bound on total power that any duals ≥ 0 give. It is inf if they prove infeasibility.

    Summing the SINR constraints with weights λ, and the rows of `problem.constraints` with the
    `charges` ν, gives `Σ λσ² − Σ νC ≤ Σ_m t_m P_m` for every feasible design, where `P_m` is the
    power of BS m and `t_m` its largest surplus. Rounding only ever lowers the bound; if by more
    than a tenth of `tol`, extended precision is used.
    """
    largest = float(duals.max())
    if not (0 < largest < math.inf and duals.min() >= 0):
        return 0.0
    # Any duals give a bound, so bring these to where nothing overflows or underflows.
    exponent = -math.frexp(largest)[1]
    duals = np.ldexp(duals, exponent)
    duals[duals < 1e-200] = 0.0
    value = asked = math.fsum((duals * problem.noise_w).tolist()) * (1 - 4 * EPSILON)
    if charges is not None and charges.any():
        with np.errstate(over="ignore"):
            charges = np.ldexp(charges, exponent)
        if not (charges.min() >= 0 and charges.max() < 1e200):
            return 0.0
        value -= math.fsum((charges * problem.constraints.bounds_w).tolist()) * (1 + 4 * EPSILON)
        if value <= 0:
            return 0.0
    is_clear = value >= _LEAST_NET * asked
    pairs = surpluses(problem, duals, charges, largest_only=True)
    surplus, bound_w = pairs.surplus, _bound_w(problem, value, pairs, is_clear=is_clear)
    if bound_w < math.inf and surplus.rounding.max() > tol / 10 * surplus.at_most.max():
        pairs = surpluses(problem, duals, charges, extended=True, largest_only=True)
        return _bound_w(problem, value, pairs, is_clear=is_clear)
    return bound_w


def _bound_w(problem: Problem, value: float, pairs: Surpluses, *, is_clear: bool) -> float:
    surplus = pairs.surplus
    if is_clear and surplus.absent.all():
        return math.inf
    caps_w, most = most_power_w(problem), float(surplus.at_most.max())
    if not (capped := np.isfinite(caps_w)).any():
        return value / most if most > 0 else math.inf
    by_bs = np.zeros(problem.bs_count)
    np.maximum.at(by_bs, pairs.bs, surplus.at_most)
    beyond_caps = value > by_bs[capped] @ caps_w[capped] * (1 + 1e-12)
    if is_clear and beyond_caps and surplus.absent[~capped[pairs.bs]].all():
        return math.inf
    return least_total_w(value, by_bs, caps_w)


def least_total_w(value: float, surpluses: Floats, caps_w: Floats) -> float:
    """The least total with `Σ t_m P_m ≥ value`, by filling BSs in order of surplus `t_m ≥ 0`."""
    total_w = 0.0
    for bs in np.argsort(-surpluses)[: np.count_nonzero(surpluses)]:
        if value <= surpluses[bs] * caps_w[bs] * (1 + 1e-12):
            return total_w + value / float(surpluses[bs])
        total_w += float(caps_w[bs])
        value -= float(surpluses[bs] * caps_w[bs])
    return math.inf
