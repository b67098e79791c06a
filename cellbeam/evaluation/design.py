"""Anyone's beams and powers, checked against a problem."""

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import limits, values
from cellbeam.arrays import EPSILON, Complexes, Floats
from cellbeam.errors import InputError
from cellbeam.problem import Problem

_MAX_NORM = 1e40


def unit_beams(problem: Problem, beams: ArrayLike) -> tuple[Complexes, Floats]:
    """Their directions `[U, N]`, and their squared norms. A zero beam stays zero."""
    array = values.numbers("beams", beams).astype(np.complex128)
    shape = problem.user_count, problem.antenna_count
    if array.ndim == 1 and 1 in shape and array.size == max(shape):
        array = array.reshape(shape)
    if array.shape != shape:
        advice = ", so transpose it" if array.shape == shape[::-1] else ""
        raise InputError(
            f"beams has shape {list(array.shape)}; "
            f"it must be [U, N] = {list(shape)}, a row for each user{advice}"
        )
    for user in np.flatnonzero(~(np.abs(array) <= _MAX_NORM).all(axis=1)):
        raise InputError(f"beams[{user}] must hold finite numbers, of at most {_MAX_NORM:g}")
    sizes = problem.bs_antennas[problem.serving_bs]
    for user in np.flatnonzero((array * (np.arange(shape[1]) >= sizes[:, None])).any(axis=1)):
        raise InputError(f"beams[{user}] is not zero beyond its BS's {sizes[user]} antennas")
    norms = np.linalg.norm(array, axis=1)
    # Rescaling a unit beam would only shift the rounding in its nulls.
    norms[np.abs(norms - 1) <= 4 * EPSILON] = 1.0
    return array / np.where(norms > 0, norms, 1.0)[:, None], norms**2


def transmission(
    problem: Problem, beams: ArrayLike, power_w: ArrayLike | None
) -> tuple[Complexes, Floats]:
    """Unit beams and the watts on each. A beam `w` with power `p` sends `p ‖w‖²`."""
    directions, squares = unit_beams(problem, beams)
    if power_w is None:
        return directions, squares
    given_w = values.vector("power_w", power_w, problem.user_count, "user")
    values.require_range("power_w", given_w, 0.0, limits.MAX_LEVEL**3)
    return directions, given_w * squares
