"""Drops that are small enough to follow round by round."""

import numpy as np

from benchmarks.networks import hexagonal_drop
from cellbeam import solve
from tests.helpers.networks import bs_power_w, with_caps, with_links


def capped(problem, prices, share=1.0):
    """With caps that bind at these prices, times `share`."""
    prices = np.array(prices, dtype=float)
    priced = solve(with_links(problem, problem.R / prices[:, None, None, None]))
    power_w = bs_power_w(problem, priced.power_w) / prices
    return with_caps(problem, np.where(prices > 1, share * power_w, np.inf))


def trio():
    return hexagonal_drop(0, 3, 2, 4, 0).problem


def chain():
    """Only cells next in number hear each other, so no view is whole."""
    problem = hexagonal_drop(2, 5, 1, 3, 8).problem
    is_near = np.abs(np.arange(5)[:, None] - problem.serving_bs) <= 1
    return with_links(problem, problem.R * is_near[:, :, None, None])
