"""The paper's channel model, with the field's usual sectors, shadowing and link floor."""

from collections.abc import Iterator
from itertools import repeat
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator

from cellbeam import limits
from cellbeam.arrays import Complexes, Floats, Indices, from_db
from cellbeam.channels import check_links, check_table
from cellbeam.maths.blocks import AnyBlock, ThinBlock, ToeplitzBlock
from cellbeam.maths.gains import cells
from cellbeam.maths.links import Links, columns_pay, factors_pay
from cellbeam.problem import Problem
from cellbeam.scenarios.settings import Table
from cellbeam.scenarios.shadowing import shadowing_field

Antennas = Annotated[int, Field(ge=1, le=limits.MAX_ANTENNAS)]

# 3GPP TR 38.901: the horizontal pattern of table 7.3-1, and UMa's distance of correlation.
_BEAMWIDTH_DEG, _FRONT_TO_BACK_DB, _SHADOWING_DISTANCE_M = 65.0, 30.0, 50.0

_LINKS_AT_A_TIME = 1024
_IID_KEYS = {"model", "antennas", "cross_gain_db", "fading", "rician_k_db"}
_MANY_STATIONS = 200  # from here it pays to look for each one's users only within its range


def _check_columns(link_count: int, entry_count: int, *, so_far: bool = False) -> None:
    """Beside its first column, a link takes the room of three entries to list."""
    check_links(link_count, entry_count + 3 * link_count, so_far=so_far)


class Stations(NamedTuple):
    positions_m: Floats  # [M, 2]
    antennas: Indices  # [M]
    azimuths_deg: Floats  # [M]; NaN for a BS that is no sector

    @classmethod
    def of(cls, problem: Problem) -> "Stations":
        assert problem.bs_positions_m is not None
        azimuths_deg = problem.bs_azimuths_deg
        azimuths_deg = np.full(problem.bs_count, np.nan) if azimuths_deg is None else azimuths_deg
        return cls(problem.bs_positions_m, problem.bs_antennas, azimuths_deg)


class ChannelModel(Table):
    """Uniform linear arrays with half-wavelength spacing, seen through a Gaussian angle spread.

    An array has its broadside toward +x, or a sector's toward its azimuth, and θ is the bearing of
    the user, anticlockwise from there. A ray from θ has `h[k] = exp(jπk sin θ)`, so a BS cannot
    tell a user from its mirror image across the array. At distance d in metres and spread σ in
    radians,

        R[k, l] = gain · exp(jπ(k−l) sin θ) · exp(−(π(k−l) σ cos θ)² / 2)

    with a gain of d^-exponent, times any sector pattern and shadowing. The paper prints the last
    factor without its square, which is not Hermitian.

    With `model = "uncorrelated"`, R is the gain times the identity. With `"iid"` it is too, and the
    gain is 1, or `cross_gain_db` from another cell. These are means, from which `fading` draws.
    """

    antennas: Antennas = 4
    path_loss_exponent: float = Field(default=3.0, ge=0, le=10)
    angular_spread_deg: float = Field(default=2.0, ge=0, le=90)
    # Nearer users count as this far away, since the power law is infinite at the mast.
    min_distance_m: float = Field(default=1.0, ge=1e-3)

    # None by default, so that a node file has them only when they are used.
    link_floor_db: float | None = Field(default=None, ge=0, le=limits.MAX_FLOOR_DB)
    shadowing_db: float | None = Field(default=None, ge=0, le=20)
    shadowing_distance_m: float | None = Field(default=None, ge=1e-3, le=limits.MAX_DISTANCE_M)
    shadowing_seed: int | None = Field(default=None, ge=0)
    sector_beamwidth_deg: float | None = Field(default=None, ge=1, le=360)
    sector_front_to_back_db: float | None = Field(default=None, ge=0, le=100)
    model: Literal["angular", "uncorrelated", "iid"] | None = None
    cross_gain_db: float | None = Field(default=None, ge=-200, le=100)
    fading: Literal["rayleigh", "rician"] | None = None
    rician_k_db: float | None = Field(default=None, ge=-100, le=100)

    @model_validator(mode="after")
    def _keys_fit_the_model(self) -> Self:
        if self.fading == "rician" and self.rician_k_db is None:
            raise ValueError('fading = "rician" needs rician_k_db')
        if self.fading != "rician" and self.rician_k_db is not None:
            raise ValueError('rician_k_db has no effect without fading = "rician"')
        if self.model != "iid" and self.cross_gain_db is not None:
            raise ValueError('cross_gain_db has no effect without model = "iid"')
        for key, field in type(self).model_fields.items():
            is_unused = self.model == "iid" and key not in _IID_KEYS
            is_unused |= self.model == "uncorrelated" and key == "angular_spread_deg"
            if is_unused and getattr(self, key) != field.default:
                raise ValueError(f'{key} has no effect with model = "{self.model}"')
        return self

    @property
    def is_drawn(self) -> bool:
        """Whether the channels are instantaneous ones."""
        return self.fading is not None or self.model == "iid"

    def correlations(self, bs_positions_m: Floats, user_positions_m: Floats) -> Complexes:
        """`R[M, U, N, N]` for plain base stations at `[M, 2]` and users at `[U, 2]`."""
        count = len(bs_positions_m)
        antennas, azimuths_deg = np.full(count, self.antennas), np.full(count, np.nan)
        stations = Stations(np.asarray(bs_positions_m), antennas, azimuths_deg)
        return self._stack(stations, user_positions_m)

    def links(
        self, stations: Stations, user_positions_m: Floats, serving_bs: Indices | None = None
    ) -> Links:
        """The floor applies only with `serving_bs`. Raises InputError past the limits."""
        sizes, everyone = stations.antennas, np.arange(len(user_positions_m))
        if self.model == "iid":
            return self._iid_links(sizes, everyone, serving_bs)
        if serving_bs is None or self.link_floor_db is None:
            _check_columns(len(sizes) * len(everyone), len(everyone) * int(sizes.sum()))
            reach, has_all = dict.fromkeys(range(len(sizes)), everyone), True
        else:
            reach = self._reach(stations, user_positions_m, serving_bs, self.link_floor_db)
            has_all = False
        counts = np.array([len(users) for users in reach.values()])
        entries = int(counts @ sizes**2)
        is_ray = self.model != "uncorrelated" and not self.angular_spread_deg
        is_thin = is_ray and factors_pay(int(sizes.max()), entries, int(counts @ sizes))
        if has_all and sizes.min() == sizes.max() and not (is_thin or columns_pay(entries)):
            return Links(sizes, len(everyone), stack=self._stack(stations, user_positions_m))
        blocks: dict[int, AnyBlock] = {}
        for bs, users in reach.items():
            first = self._matrices(stations, bs, user_positions_m[users])[:, :, 0].copy()
            blocks[bs] = ToeplitzBlock(users, first)
            if is_thin:
                blocks[bs] = ThinBlock(users, (first / np.sqrt(first[:, :1] + 1e-300))[:, None])
        return Links.of_blocks(sizes, len(everyone), blocks)

    def gains(self, stations: Stations, bs: int | slice, user_positions_m: Floats) -> Floats:
        """`[U]`: from each antenna of one BS. For a slice of BSs, a row for each."""
        x_m, y_m = _offsets_m(stations, bs, user_positions_m)
        gains: Floats = (
            np.maximum(np.hypot(x_m, y_m), self.min_distance_m) ** -self.path_loss_exponent
        )
        if not np.isnan(azimuths_deg := stations.azimuths_deg[bs, None]).all():
            off_deg = (np.degrees(np.arctan2(y_m, x_m)) - azimuths_deg + 180) % 360 - 180
            off_deg[np.isnan(off_deg)] = 0.0  # a BS that is no sector has no pattern
            most_db = self.sector_front_to_back_db
            loss_db = 12 * (off_deg / (self.sector_beamwidth_deg or _BEAMWIDTH_DEG)) ** 2
            gains *= from_db(
                -np.minimum(loss_db, _FRONT_TO_BACK_DB if most_db is None else most_db)
            )
        if self.shadowing_db:
            distance_m = self.shadowing_distance_m or _SHADOWING_DISTANCE_M
            sites_m, seed = stations.positions_m[bs].reshape(-1, 2), self.shadowing_seed or 0
            places = user_positions_m / distance_m
            fields = [shadowing_field(seed, tuple(site), places) for site in sites_m.tolist()]
            gains *= from_db(self.shadowing_db * np.reshape(fields, gains.shape))
        return gains

    def all_gains(self, stations: Stations, user_positions_m: Floats) -> Floats:
        """The gain `[M, U]` from one antenna of each BS to each position."""
        count = len(stations.antennas)
        check_table("the gains from every BS to every user", count * len(user_positions_m))
        return np.array([self.gains(stations, bs, user_positions_m) for bs in range(count)])

    def rays(self, stations: Stations, bs: int, user_positions_m: Floats) -> Complexes:
        """`[U, N]`: the line of sight from one BS, with entries of size 1."""
        sines = np.sin(_bearings(stations, bs, user_positions_m))
        return np.asarray(np.exp(1j * np.pi * np.arange(stations.antennas[bs]) * sines))

    def _iid_links(self, sizes: Indices, users: Indices, serving_bs: Indices | None) -> Links:
        _check_columns(len(sizes) * len(users), len(users) * int(sizes.sum()))
        owners = np.full(len(users), -1) if serving_bs is None else serving_bs
        blocks = {}
        for bs, size in enumerate(sizes):
            gains = np.where(owners == bs, 1.0, from_db(self.cross_gain_db or 0.0))
            blocks[bs] = ToeplitzBlock(users, gains[:, None] * np.eye(1, size, dtype=np.complex128))
        links = Links(sizes, len(users), blocks)
        if links.is_even and not columns_pay(links.dense_bytes // 16):
            return Links(sizes, len(users), stack=links.dense())
        return links

    def _reach(
        self, stations: Stations, positions_m: Floats, serving_bs: Indices, floor_db: float
    ) -> dict[int, Indices]:
        sizes, least = stations.antennas.tolist(), np.empty(len(positions_m))
        for bs, users in cells(serving_bs):
            least[users] = sizes[bs] * self.gains(stations, bs, positions_m[users])
        least *= from_db(-floor_db)
        reach, link_count, entry_count = {}, 0, 0
        for bs, near in enumerate(self._in_range(stations, positions_m, least)):
            is_heard = sizes[bs] * self.gains(stations, bs, positions_m[near]) >= least[near]
            reach[bs] = users = near[is_heard | (serving_bs[near] == bs)]
            link_count, entry_count = link_count + len(users), entry_count + len(users) * sizes[bs]
            _check_columns(link_count, entry_count, so_far=True)
        return reach

    def _in_range(
        self, stations: Stations, positions_m: Floats, least: Floats
    ) -> Iterator[Indices]:
        """For each BS, users among whom are all that may hear it with a trace of `least`."""
        count, everyone = len(stations.antennas), np.arange(len(positions_m))
        if count < _MANY_STATIONS or self.shadowing_db or not self.path_loss_exponent:
            yield from repeat(everyone, count)
            return
        with np.errstate(divide="ignore", over="ignore"):
            ranges_m = (stations.antennas.max() / least) ** (1 / self.path_loss_exponent) * 1.001
        order = positions_m[:, 0].argsort()
        (x_m, y_m), ranges_m, most_m = positions_m[order].T.copy(), ranges_m[order], ranges_m.max()
        for at_x_m, at_y_m in stations.positions_m.tolist():
            strip = slice(*x_m.searchsorted([at_x_m - most_m, at_x_m + most_m]))
            yield np.sort(order[strip][np.abs(y_m[strip] - at_y_m) <= ranges_m[strip]])

    def _stack(self, stations: Stations, user_positions_m: Floats) -> Complexes:
        count, size = len(stations.antennas), int(stations.antennas[0])
        stack = np.empty((count, len(user_positions_m), size, size), dtype=np.complex128)
        # A few BSs at a time, so that the result is the only large array.
        step = max(_LINKS_AT_A_TIME // max(len(user_positions_m), 1), 1)
        for first in range(0, count, step):
            some = slice(first, first + step)
            stack[some] = self._matrices(stations, some, user_positions_m)
        return stack

    def _matrices(self, stations: Stations, bs: int | slice, user_positions_m: Floats) -> Complexes:
        """A view `[..., U, N, N]`: an entry depends only on k − l, from 1 − N to N − 1."""
        size, bearings = stations.antennas[bs].item(0), _bearings(stations, bs, user_positions_m)
        phases = np.pi * np.arange(size - 1, -size, -1)
        blurs = phases * np.radians(self.angular_spread_deg) * np.cos(bearings)
        by_lag = np.exp(1j * phases * np.sin(bearings) - blurs**2 / 2)
        if self.model == "uncorrelated":
            by_lag[..., phases != 0] = 0
        by_lag *= self.gains(stations, bs, user_positions_m)[..., None]
        return sliding_window_view(by_lag, size, axis=-1)[..., ::-1, :]


def _offsets_m(stations: Stations, bs: int | slice, positions_m: Floats) -> tuple[Floats, Floats]:
    offsets_m = positions_m - stations.positions_m[bs, None]
    return offsets_m[..., 0], offsets_m[..., 1]


def _bearings(stations: Stations, bs: int | slice, user_positions_m: Floats) -> Floats:
    """`[..., U, 1]`: in radians, anticlockwise from the array's broadside."""
    x_m, y_m = _offsets_m(stations, bs, user_positions_m)
    azimuths_deg = stations.azimuths_deg[bs, None]
    broadside = np.radians(np.where(np.isnan(azimuths_deg), 0.0, azimuths_deg))
    return np.asarray(np.arctan2(y_m, x_m) - broadside)[..., None]
