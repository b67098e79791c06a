"""Gains and powers with rounding counted against every user, in extended precision if need be.

A deep null is only known to the precision of the link that it cancels.
"""

import math

import numpy as np

from cellbeam.arrays import EPSILON, Complexes, Floats
from cellbeam.maths.coupling import SMALLEST_GAIN, Coupling
from cellbeam.maths.network_gains import amplitude_blur, network_gains
from cellbeam.maths.sparse import Matrix, set_diagonal
from cellbeam.problem import Problem

# 2048 times smaller than EPSILON on x86. Where long double is double, nothing is gained or lost.
EXTENDED_EPSILON = float(np.finfo(np.longdouble).eps)


def cautious_gains(problem: Problem, beams: Complexes, *, extended: bool = False) -> Matrix:
    """`network_gains` of unit beams, with each signal at its least and interference at its most."""
    share = blur(problem, extended=extended)
    links, serving_bs = problem.links, problem.serving_bs
    gains = network_gains(links, serving_bs, beams, share, extended=extended)
    own_gains = links.own_gains(serving_bs)
    own_blur = 2 * (
        amplitude_blur(gains.diagonal(), own_gains, share) if links.is_thin else share * own_gains
    )
    if extended:
        gains *= 1 + 2 * EPSILON
        own_blur += 4 * EPSILON * gains.diagonal()
    set_diagonal(gains, np.maximum(gains.diagonal() - own_blur, 0.0))
    return gains


def needed_power(
    problem: Problem, beams: Complexes, tol: float, gains: Matrix | None = None
) -> tuple[Matrix, Floats | None]:
    """Cautious gains of unit beams, and the powers that then meet the targets, if any do.

    `gains` are those of `cautious_gains`, if already at hand. They are redone in extended
    precision if caution costs any user more than a tenth of `tol`.
    """
    gains = cautious_gains(problem, beams) if gains is None else gains
    needed_w = _exact_power_w(problem, gains)
    if needed_w is not None:
        # Caution acts as extra noise, and no power grows by a larger share than all noise does.
        sent_w = np.bincount(problem.serving_bs, needed_w, problem.bs_count)
        table, own_w = problem.links.table, needed_w * problem.links.own_gains(problem.serving_bs)
        heard_w = np.bincount(table.user, sent_w[table.bs] * table.gain, len(beams))
        exposed_w, share = heard_w + own_w / problem.sinr_target, blur(problem)
        extra_w = share * exposed_w
        if problem.links.is_thin:  # by Cauchy and Schwarz, over all that a user receives
            received_w = 2 * needed_w * gains.diagonal() / problem.sinr_target
            extra_w = 2 * amplitude_blur(received_w, exposed_w, share)
        if (extra_w <= tol / 10 * problem.noise_w).all():
            return gains, needed_w
    plain = network_gains(problem.links, problem.serving_bs, beams)
    plain_w = _exact_power_w(problem, plain, needed_w)
    if plain_w is None or (needed_w is not None and (needed_w <= plain_w * (1 + tol / 10)).all()):
        return gains, needed_w
    gains = cautious_gains(problem, beams, extended=True)
    return gains, _exact_power_w(problem, gains, plain_w)


def _exact_power_w(problem: Problem, gains: Matrix, guess_w: Floats | None = None) -> Floats | None:
    if gains.diagonal().min() < SMALLEST_GAIN:
        return None
    return Coupling.of(gains, problem.sinr_target, problem.noise_w).fixed_point(guess_w)


def blur(problem: Problem, *, extended: bool = False) -> float:
    """The rounding error of a gain, as a share of the trace of its link."""
    units = 2 + math.sqrt(problem.antenna_count)
    # In plain precision the allowance is added before the sum, and is itself rounded.
    return units * EXTENDED_EPSILON if extended else (units + 1) * EPSILON
