"""Uncalibrated antennas: each transmits with a fixed error of gain and phase."""

from functools import lru_cache

import numpy as np

from cellbeam.arrays import Complexes
from cellbeam.maths.blocks import AnyBlock, Block, ThinBlock
from cellbeam.maths.links import Links
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.settings import Settings

_STREAM = 0xA27E  # apart from what else is drawn from the same seed


def antenna_factors(bs: int, antennas: int, settings: Settings) -> Complexes:
    """What each antenna's signal is multiplied by. Every node works out the same ones."""
    gains, phases = _draws(settings.antenna_seed or 0, bs, antennas).T
    gains_db = gains * (settings.gain_error_db or 0.0)
    phases_rad = phases * np.radians(settings.phase_error_deg or 0.0)
    return np.asarray(10 ** (gains_db / 20) * np.exp(1j * phases_rad))


def with_antenna_errors(problem: Problem, settings: Settings) -> Problem:
    """The channels that beams really go through: `Dᴴ R D`, where a BS sends `D w` for `w`."""
    if not (settings.gain_error_db or settings.phase_error_deg):
        return problem
    links = problem.links
    blocks: dict[int, AnyBlock] = {}
    for bs, block in links.blocks.items():
        factors = antenna_factors(bs, int(links.antennas[bs]), settings)
        if isinstance(block, ThinBlock):
            blocks[bs] = ThinBlock(block.users, block.entries * factors.conj())
        else:
            blocks[bs] = Block(block.users, block.matrices * np.outer(factors.conj(), factors))
    if problem.R_protected is not None:
        size = problem.antenna_count
        each = np.array([antenna_factors(bs, size, settings) for bs in range(problem.bs_count)])
        heard = problem.R_protected * (each.conj()[:, None, :, None] * each[:, None, None, :])
        heard.flags.writeable = False
        problem = derived(problem, R_protected=heard)
    return derived(problem, links=Links.of_blocks(links.antennas, links.user_count, blocks))


@lru_cache(maxsize=1024)
def _draws(seed: int, bs: int, antennas: int) -> np.ndarray:
    return np.random.default_rng([seed, bs, _STREAM]).standard_normal((antennas, 2))
