"""Shadowing as a fixed random field over the ground, so that a moving user passes through it."""

from functools import lru_cache

import numpy as np

from cellbeam.arrays import Floats

_WAVES = 48  # their sum is Gaussian to within 1 % of its kurtosis


def shadowing_field(seed: int, site: tuple[float, ...], positions: Floats) -> Floats:
    """`[U]`, of mean 0 and variance 1. Two points that are d apart correlate by `exp(−d)`.

    Sectors of one site share a field, and different sites have independent ones.
    """
    wave_vectors, phases = _waves(seed, site)
    return np.asarray(np.cos(positions @ wave_vectors + phases).sum(axis=1) * (2 / _WAVES) ** 0.5)


@lru_cache(maxsize=1024)
def _waves(seed: int, site: tuple[float, ...]) -> tuple[Floats, Floats]:
    place = (np.array(site) + 0.0).view(np.uint64).tolist()  # adding 0 makes -0 and 0 one
    shares, turns, phases = np.random.default_rng([seed, *place]).random((3, _WAVES))
    # The inverse of the distribution whose two-dimensional Fourier transform is exp(−d).
    wave_numbers, angles = np.sqrt((1 - shares) ** -2 - 1), 2 * np.pi * turns
    return wave_numbers * np.array([np.cos(angles), np.sin(angles)]), 2 * np.pi * phases
