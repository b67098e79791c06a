"""The paper's channel model: path loss, and local scattering around each user."""

import numpy as np
from pydantic import Field

from cellbeam import limits
from cellbeam.arrays import Complexes, Floats
from cellbeam.scenarios.settings import Table


class ChannelModel(Table):
    """Uniform linear arrays with half-wavelength spacing, seen through a Gaussian angle spread.

    Every array lies along the y axis with its broadside toward +x, and θ is the bearing of the
    user, anticlockwise from +x. A ray from θ has `h[k] = exp(jπk sin θ)`, so a BS cannot tell a
    user from its mirror image across the array. At distance d in metres and spread σ in radians,

        R[k, l] = d^-exponent · exp(jπ(k−l) sin θ) · exp(−(π(k−l) σ cos θ)² / 2)

    The paper prints the last factor without its square, which is not Hermitian.
    """

    antennas: int = Field(default=4, ge=1, le=limits.MAX_ANTENNAS)
    path_loss_exponent: float = Field(default=3.0, ge=0, le=10)
    angular_spread_deg: float = Field(default=2.0, ge=0, le=90)
    # Nearer users count as this far away, since the power law is infinite at the mast.
    min_distance_m: float = Field(default=1.0, ge=1e-3)

    def correlations(self, bs_positions_m: Floats, user_positions_m: Floats) -> Complexes:
        """`R[M, U, N, N]` for base stations at `[M, 2]` and users at `[U, 2]`."""
        antennas = np.arange(self.antennas)
        lag_of_entry = antennas[:, None] - antennas[None, :] + self.antennas - 1
        shape = (len(bs_positions_m), len(user_positions_m), self.antennas, self.antennas)
        correlations = np.empty(shape, dtype=np.complex128)
        # One BS at a time, so that the result is the only large array.
        for bs, position_m in enumerate(np.asarray(bs_positions_m)):
            correlations[bs] = self._by_lag(user_positions_m - position_m)[:, lag_of_entry]
        return correlations

    def _by_lag(self, offsets_m: Floats) -> Complexes:
        """`[U, 2N − 1]`: an entry depends only on k − l, which runs from 1 − N to N − 1."""
        x_m, y_m = offsets_m[:, :1], offsets_m[:, 1:]
        gains = np.maximum(np.hypot(x_m, y_m), self.min_distance_m) ** -self.path_loss_exponent
        bearings = np.arctan2(y_m, x_m)
        phases = np.pi * np.arange(1 - self.antennas, self.antennas)
        blurs = phases * np.radians(self.angular_spread_deg) * np.cos(bearings)
        entries: Complexes = gains * np.exp(1j * phases * np.sin(bearings) - blurs**2 / 2)
        return entries
