"""A small network with binding limits of each kind."""

import numpy as np

from cellbeam import Problem, load, solve


def sent(problem, beams, power_w):
    """`[M, N, N]`: each BS's transmit covariance."""
    each = np.einsum("u,ui,uj->uij", power_w, beams, beams.conj())
    return np.array([each[problem.serving_bs == bs].sum(axis=0) for bs in range(problem.bs_count)])


def limited(kinds, share=0.8):
    """`pair`, with each of these kinds of limit at a share of what its free optimum uses."""
    free = load("pair").with_targets(0)
    best = solve(free)
    covariances, more = sent(free, best.beams, best.power_w), {}
    antenna_w = covariances.diagonal(axis1=1, axis2=2).real
    if "antenna" in kinds:
        more["max_antenna_power_w"] = [
            antenna_w[0].max() * max(share, 0.95) ** 0.5 * share**0.2,
            1.0,
        ]
    if "group" in kinds:
        more["antenna_group"] = [[-1] * 4, [0, 0, -1, -1]]
        more["max_group_power_w"] = [[np.inf], [share * antenna_w[1, :2].sum()]]
    if "protected" in kinds:
        paths = np.random.default_rng(0).normal(size=(2, 4, 2)).view(complex) * 1e-5
        heard = paths @ paths.conj().swapaxes(1, 2)
        more["R_protected"] = heard[:, None]
        more["max_protected_w"] = share / 2 * np.einsum("mij,mji", heard, covariances).real
    return Problem(free.R, free.serving_bs, 0, free.noise_w, **more)
