"""Sum rates worked out plainly, and a grid search for two users."""

import numpy as np

from cellbeam import Problem


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def rank_one(channels, serving_bs, **more):
    """`channels` are `[M, U, N]`, and the noise is 1 W."""
    return Problem(channels[..., None] * channels.conj()[..., None, :], serving_bs, 0, 1, **more)


def user_rates(problem, beams, power_w):
    links = problem.R[problem.serving_bs]
    heard_w = np.einsum("vi,vuij,vj->uv", beams.conj(), links, beams).real * power_w
    others_w = (heard_w * (1 - np.eye(len(beams)))).sum(axis=1)
    return np.log1p(heard_w.diagonal() / (others_w + problem.noise_w)) / np.log(2)


def sum_rate(problem, beams, power_w):
    weights = 1.0 if problem.rate_weights is None else problem.rate_weights
    return float((weights * user_rates(problem, beams, power_w)).sum())


def grid_search(channels, cap_w, points=61):
    """The best sum rate of two users, of one BS or one each, with 1 W of noise.

    Every efficient beam lies on the arc from zero forcing to the matched filter.
    """
    gains = []
    for user, links in enumerate(channels[[0, -1]]):
        own, other = links[user], links[1 - user]
        along = abs(np.vdot(other, own)) / np.linalg.norm(other)
        across = np.sqrt(np.vdot(own, own).real - along**2)
        angles = np.linspace(0, 1, points) ** 2 * np.arctan2(along, across)
        signal = (along * np.sin(angles) + across * np.cos(angles)) ** 2
        gains.append((signal, (np.linalg.norm(other) * np.sin(angles)) ** 2))
    shares = np.linspace(0, 1, points)[:, None, None]
    if len(channels) == 1:
        first_w, second_w = cap_w * shares, cap_w * (1 - shares)
    else:  # one of the two sends all that it may
        first_w, second_w = (cap_w * np.minimum(2 * each, 1) for each in (shares, 1 - shares))
    (first, leak_of_first), (second, leak_of_second) = gains
    rates = np.log2(1 + first_w * first[:, None] / (1 + second_w * leak_of_second))
    return (rates + np.log2(1 + second_w * second / (1 + first_w * leak_of_first[:, None]))).max()
