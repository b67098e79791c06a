"""The keys of a scenario file. docs/scenarios.md describes them."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, WrapValidator, model_validator

from cellbeam import limits
from cellbeam.constraints import TWIN_KEYS
from cellbeam.files.validation import refuse_newer_format
from cellbeam.scenarios import layouts
from cellbeam.scenarios.channel_model import Antennas, ChannelModel
from cellbeam.scenarios.settings import Settings, Table
from cellbeam.scenarios.timeline import Coordinate, Event, TargetDb
from cellbeam.values import from_twin

FORMAT_VERSION = 1

Distance = Annotated[float, Field(ge=0, le=limits.MAX_DISTANCE_M)]
Watts = Annotated[float, Field(ge=limits.MIN_LEVEL, le=limits.MAX_LEVEL)]
Dbm = Annotated[float, Field(ge=-limits.MAX_LEVEL_DBM, le=limits.MAX_LEVEL_DBM)]
_OR_NO_CAP = WrapValidator(lambda level, checked: level if level == math.inf else checked(level))
CapW = Annotated[Watts, _OR_NO_CAP]
CapDbm = Annotated[Dbm, _OR_NO_CAP]
_PLACED = "angular", "uncorrelated"  # the models in which positions matter

Group = Annotated[int, Field(ge=-1, lt=limits.MAX_ANTENNAS)]
RateTarget = Annotated[float, Field(ge=limits.MIN_RATE_BPS_HZ, le=limits.MAX_RATE_BPS_HZ)]
RateWeight = Annotated[float, Field(ge=0, le=limits.MAX_LEVEL)]
UserCount = Annotated[int, Field(ge=0, le=limits.MAX_POSITIONS)]


class Layout(Table):
    shape: Literal["pair", "square", "hexagonal"]
    cells: int | None = Field(default=None, ge=1, le=limits.MAX_POSITIONS)
    sites: int | None = Field(default=None, ge=1, le=limits.MAX_POSITIONS)
    sectors: Literal[1, 3] = 1
    antennas: list[Antennas] | None = None  # for each BS, in place of the channel model's
    spacing_m: float = Field(default=layouts.SPACING_M, gt=0, le=limits.MAX_DISTANCE_M)

    @model_validator(mode="after")
    def _cells_fit_the_shape(self) -> Self:
        fixed = {"pair": 2, "square": 4}.get(self.shape)
        if self.cells is not None and self.cells != self.site_count * self.sectors:
            if fixed:
                raise ValueError(
                    f"a {self.shape} has {fixed * self.sectors} cells, not {self.cells}; "
                    'shape = "hexagonal" takes any number'
                )
            raise ValueError(
                f"cells: {self.cells} is not sites × sectors, since each sector is a cell; "
                "give only sites"
            )
        if fixed and self.sites not in (None, fixed):
            raise ValueError(f"a {self.shape} has {fixed} sites, not {self.sites}")
        return self

    @property
    def site_count(self) -> int:
        fixed = {"pair": 2, "square": 4}.get(self.shape)
        return fixed or self.sites or (self.cells or 7 * self.sectors) // self.sectors


class Drop(Table):
    """Users placed at random. The radii follow the layout's spacing unless they are given."""

    users_per_cell: UserCount | list[UserCount]
    inner_radius_m: Distance | None = None
    outer_radius_m: Distance | None = None


class _Levels(Table):
    """A table whose powers may each be given in watts or in dBm, and its targets as rates."""

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        for twin, key in TWIN_KEYS.items():
            if {twin, key} <= self.model_fields_set:
                raise ValueError(f"both {key} and {twin} are given; keep one")
        return self

    def spelling(self, key: str) -> str:
        """`key`, or its twin in another unit if the file gave that."""
        return next((name for name in self.model_fields_set if TWIN_KEYS.get(name) == key), key)

    def given(self, key: str) -> float | list[float] | None:
        """The value of `key` if the file gave one, in that key's unit even if it gave the twin."""
        name = self.spelling(key)
        value: float | list[float] | None = getattr(self, name)
        if name != key and value is not None:
            value = _converted(name, value)
        return value if name in self.model_fields_set else None


def _converted(name: str, value: Any) -> Any:
    """Lists within a list may differ in length."""
    if isinstance(value, list) and any(isinstance(row, list) for row in value):
        return [_converted(name, row) for row in value]
    return from_twin(name, value).tolist()


class BaseStation(_Levels):
    x_m: Coordinate
    y_m: Coordinate
    antennas: Antennas | None = None
    azimuth_deg: float | None = Field(default=None, ge=-360, le=360)
    max_power_w: CapW | None = None
    max_power_dbm: CapDbm | None = None
    max_antenna_power_w: CapW | None = None
    max_antenna_power_dbm: CapDbm | None = None


class Protected(_Levels):
    """A receiver that is not served, and must not hear too much."""

    x_m: Coordinate
    y_m: Coordinate
    max_protected_w: CapW | None = None
    max_protected_dbm: CapDbm | None = None


class User(_Levels):
    x_m: Coordinate
    y_m: Coordinate
    name: str | None = Field(default=None, min_length=1, max_length=100)
    serving_bs: int | None = Field(default=None, ge=0)
    allowed_bs: list[Annotated[int, Field(ge=0)]] | None = Field(default=None, min_length=1)
    sinr_target_db: TargetDb | None = None
    rate_target_bps_hz: RateTarget | None = None
    noise_w: Watts | None = None
    noise_dbm: Dbm | None = None


class ScenarioFile(_Levels):
    format_version: int = Field(default=FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    seed: int = Field(default=0, ge=0)
    problem: str | None = Field(default=None, min_length=1)
    positions: str | None = Field(default=None, min_length=1)
    positions_sheet: str | None = Field(default=None, min_length=1)

    sinr_target_db: TargetDb | list[TargetDb] = -10.0
    rate_target_bps_hz: RateTarget | list[RateTarget] | None = None
    rate_weights: RateWeight | list[RateWeight] | None = None
    noise_w: Watts | list[Watts] = 1e-12
    noise_dbm: Dbm | list[Dbm] | None = None
    max_power_w: CapW | list[CapW] | None = None
    max_power_dbm: CapDbm | list[CapDbm] | None = None
    snr_db: float | None = Field(default=None, ge=-300, le=300)  # each BS's cap over the noise
    max_antenna_power_w: CapW | list[CapW] | list[list[CapW]] | None = None
    max_antenna_power_dbm: CapDbm | list[CapDbm] | list[list[CapDbm]] | None = None
    antenna_group: list[Group] | list[list[Group]] | None = None
    max_group_power_w: CapW | list[CapW] | list[list[CapW]] | None = None
    max_group_power_dbm: CapDbm | list[CapDbm] | list[list[CapDbm]] | None = None
    max_protected_w: CapW | list[CapW] | None = None
    max_protected_dbm: CapDbm | list[CapDbm] | None = None

    layout: Layout | None = None
    bs: list[BaseStation] = Field(default_factory=list)
    drop: Drop | None = None
    user: list[User] = Field(default_factory=list)
    protected: list[Protected] = Field(default_factory=list)
    event: list[Event] = Field(default_factory=list)
    channel: ChannelModel = Field(default_factory=ChannelModel)
    network: Settings = Field(default_factory=Settings)

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer_format(cls, data: object) -> object:
        return refuse_newer_format(data, FORMAT_VERSION)

    @model_validator(mode="before")
    @classmethod
    def _iid_needs_no_shape(cls, data: Any) -> Any:
        match data:
            # A misspelt model too, so that the error names it and not the shape.
            case {"channel": {"model": model}, "layout": dict(layout)} if model not in _PLACED:
                return data | {"layout": {"shape": "hexagonal"} | layout}
        return data

    @model_validator(mode="after")
    def _one_cap(self) -> Self:
        if self.snr_db is not None and self.given("max_power_w") is not None:
            raise ValueError(f"both snr_db and {self.spelling('max_power_w')} are given; keep one")
        return self

    @model_validator(mode="after")
    def _one_source_of_channels(self) -> Self:
        if self.positions_sheet and not self.positions:
            raise ValueError("positions_sheet: needs positions, which names the workbook")
        if self.problem is not None:
            given = self.channel.model_fields_set
            if self.channel.fading == "rician" or self.channel.model == "iid":
                raise ValueError('channel: with problem, only fading = "rayleigh" can be drawn')
            # The model places protected receivers, but the file says how many antennas there are.
            needs_model = bool(given) and given <= {"link_floor_db", "fading"}
            needs_model = needs_model or bool(self.protected and "antennas" not in given)
            for key in ("positions", "layout", "bs", "drop", "user", "channel"):
                if key in self.model_fields_set and not (key == "channel" and needs_model):
                    raise ValueError(
                        f"{key}: not allowed with problem, whose file sets the channels"
                    )
        elif self.layout and self.bs:
            raise ValueError("both [layout] and [[bs]] place the base stations; keep one")
        elif not (self.layout or self.bs or self.positions):
            raise ValueError(
                'no base stations; add [layout], [[bs]], positions = "file.csv" '
                'or problem = "file.npz"'
            )
        elif not (self.drop or self.user or self.positions):
            raise ValueError("no users; add [drop] with users_per_cell, [[user]] or positions")
        return self
