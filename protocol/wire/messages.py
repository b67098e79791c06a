"""Everything that nodes say to each other. docs/protocol.md specifies it."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cellbeam import limits
from cellbeam.arrays import Complexes, Floats
from protocol.wire.constraints import MAX_LIMITS, Loads, Protect, SharedLimit
from protocol.wire.fields import (
    MAX_VALUE,
    BsIndex,
    CachingWire,
    Count,
    Name,
    Names,
    Price,
    Stations,
    Time,
    UserId,
    Users,
    Value,
    Values,
    Wire,
)
from protocol.wire.gain_report import GainReport, unpack_table
from protocol.wire.packing import in_full, require_factor, unpack_beams
from protocol.wire.statements import CellStatement, UserStatement, unpack_pairs

VERSION = (1, 2)  # major, minor
FACTORS_VERSION = (1, 2)  # the first that reads a matrix as a factor
MAX_ROW_USERS = 256

# A link holds one value in each slot: the newest that it has been sent.
Slot = tuple[str] | tuple[str, int] | tuple[str, int, int]


def _require_one_each(users: tuple[int, ...], *columns: tuple[object, ...]) -> None:
    if len(set(users)) != len(users):
        raise ValueError("a user is listed twice")
    if any(len(column) != len(users) for column in columns):
        raise ValueError("each list must have one entry for each user")


class AttachedUser(Wire):
    user: UserId
    sinr_target_db: float = Field(ge=-limits.MAX_TARGET_DB, le=limits.MAX_TARGET_DB)
    noise_w: float = Field(ge=limits.MIN_LEVEL, le=limits.MAX_LEVEL)
    links: tuple[BsIndex, ...] = Field(max_length=limits.MAX_BASE_STATIONS)
    allowed: Stations | None = None  # those of them that its BS may hand it to
    hysteresis_db: float | None = Field(default=None, ge=0, le=300)  # that an offer must beat


class Attach(Wire):
    """User node to serving BS: all its users in this cell, and the BSs that each one hears."""

    type: Literal["attach"] = "attach"
    users: tuple[AttachedUser, ...] = Field(max_length=limits.MAX_USERS)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_one_each(tuple(entry.user for entry in self.users))
        return self

    @property
    def matrix_slots(self) -> set[Slot]:
        return {("csi_report", entry.user, bs) for entry in self.users for bs in entry.links}


class _Csi(Wire):
    """A matrix, or its factor. A factor has a type of its own, which older nodes pass over."""

    type: str
    user: UserId
    matrix: bytes
    antennas: int | None = Field(default=None, ge=1, le=limits.MAX_ANTENNAS)  # with a factor

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.type.startswith("factor") != (self.antennas is not None):
            raise ValueError("antennas must be given with a factor, and only then")
        if self.antennas is not None:
            require_factor(self.matrix, self.antennas)
        return self

    def in_full(self) -> Self:
        if self.antennas is None:
            return self
        kind, matrix = self.type.replace("factor", "csi"), in_full(self.matrix, self.antennas)
        return self.model_copy(update={"type": kind, "matrix": matrix, "antennas": None})


class CsiReport(_Csi):
    """User node to serving BS: the matrix from BS `bs` to one user."""

    type: Literal["csi_report", "factor_report"] = "csi_report"
    bs: BsIndex

    def forwarded(self, sinr_target_db: float | None) -> "CsiForward":
        return CsiForward(
            type="csi_forward" if self.antennas is None else "factor_forward",
            user=self.user,
            matrix=self.matrix,
            antennas=self.antennas,
            sinr_target_db=sinr_target_db,
        )


class CsiForward(_Csi):
    """Serving BS to neighbour: the matrix from that neighbour to one of the sender's users."""

    type: Literal["csi_forward", "factor_forward"] = "csi_forward"
    # Given if the receiver may offer to serve this user.
    sinr_target_db: float | None = Field(None, ge=-limits.MAX_TARGET_DB, le=limits.MAX_TARGET_DB)


class Handover(Wire):
    """Serving BS to user node: these users would cost less at these BSs."""

    type: Literal["handover"] = "handover"
    users: Users
    to: tuple[BsIndex, ...] = Field(max_length=limits.MAX_USERS)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_one_each(self.users, self.to)
        return self


class Rows(Wire):
    """What a 1.0 BS sends in place of a report. It is checked, and not used.

    `values` holds doubles, a row for each user of the update: a weight for the dual of each user
    in `columns`, then a constant.
    """

    columns: tuple[UserId, ...] = Field(max_length=MAX_ROW_USERS)
    values: bytes

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_one_each(self.columns)
        if len(self.values) % (8 * (len(self.columns) + 1)):
            raise ValueError("values must hold whole rows")
        if not ((self.table >= 0) & (self.table <= MAX_VALUE)).all():
            raise ValueError(f"values must lie between 0 and {MAX_VALUE:g}")
        return self

    @property
    def table(self) -> Floats:
        return np.frombuffer(self.values, dtype="<f8").reshape(-1, len(self.columns) + 1)


class DualUpdate(Wire):
    """Serving BS to neighbour: λ of every user of the sender that this neighbour disturbs."""

    type: Literal["dual_update"] = "dual_update"
    users: Users
    duals: Values
    rows: Rows | None = None
    sheet: GainReport | None = None
    wanted: Stations | None = None  # the reports that the sender asks the receiver to relay
    relayed: tuple[GainReport, ...] | None = Field(
        default=None, max_length=limits.MAX_BASE_STATIONS
    )
    # The relative load. Above 1 the sender is overloaded, and the highest rejects a user.
    strain: Value | None = None
    trying: bool | None = None  # its duals include a rejected user on trial: keep the beams still

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_one_each(self.users, self.duals)
        if self.rows is not None and len(self.rows.table) != len(self.users):
            raise ValueError("rows must have one row for each user")
        return self

    @property
    def matrix_slots(self) -> set[Slot]:
        return {("csi_forward", user) for user in self.users}


class PowerDemand(Wire):
    """User node to serving BS: the power that each user asks for, and its measured own gain."""

    type: Literal["power_demand"] = "power_demand"
    revision: Count  # of the transmission that was measured
    users: Users
    power_w: Values
    gains: Values
    # What the reported matrices say that each user hears from each other BS, as that is on air.
    sources: Stations | None = None
    expected_w: bytes | None = None
    error: Value | None = None  # the largest standard error of a demand, relative
    averaging: bool | None = None  # some user has too few measurements to be that accurate

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_one_each(self.users, self.power_w, self.gains)
        unpack_table(self.expected_w, len(self.users), self.sources)
        return self


class Emission(CachingWire):
    """A beam and a power for each user of a cell."""

    antennas: int = Field(ge=1, le=limits.MAX_ANTENNAS)
    users: Users
    power_w: Values
    beams: bytes

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_one_each(self.users, self.power_w)
        unpack_beams(self.beams, len(self.users), self.antennas)
        return self

    @cached_property
    def beam_vectors(self) -> Complexes:
        """`[K, N]`, complex, each of unit norm."""
        return unpack_beams(self.beams, len(self.users), self.antennas)

    @cached_property
    def covariance(self) -> Complexes:
        """`Σ p w wᴴ` in watts, `[N, N]`, which is all that a user of another cell can tell."""
        weighted: Complexes = self.beam_vectors.T * np.array(self.power_w)
        return weighted @ self.beam_vectors.conj()


class Counters(Wire):
    """A node's counts of traffic and faults, since it started."""

    sent: Count
    received: Count
    backhaul_messages: Count
    backhaul_bytes: Count
    dropped: dict[Name, Count] = Field(max_length=64)


class BsTelemetry(Emission):
    """BS to monitor: what it transmits, and its duals."""

    type: Literal["bs_telemetry"] = "bs_telemetry"
    duals: Values
    unmet_demand: Value  # the largest relative difference between a power and its demand
    settled: bool  # its duals are still, and its neighbours have them
    barred: Users = ()  # attached, but left out by admission control
    deciding: bool = False  # admission control has yet to make its first choice
    overloaded: bool | None = None  # its corrected model says that the targets cannot be met
    corrected: bool | None = None  # its users measure something other than their matrices give
    neighbour_silence_s: dict[Name, Value] = Field(max_length=limits.MAX_BASE_STATIONS)
    round_trip_s: dict[Name, Value] | None = Field(None, max_length=limits.MAX_BASE_STATIONS)
    twins: Names | None = None  # the nodes that it knows to be running twice
    revision: Count | None = None  # of its transmission
    statement: CellStatement | None = None
    cap_w: Value | None = None
    price: Price | None = None
    limits: Loads | None = None  # as the beams on air load them
    counters: Counters

    @model_validator(mode="after")
    def _one_dual_each(self) -> Self:
        _require_one_each(self.users, self.duals)
        if self.limits is not None:
            self.limits.require_beams(len(self.users))
        if self.statement is not None:
            own = unpack_pairs(self.statement.columns)[: self.statement.user_count, 0]
            if tuple(own.tolist()) != self.users:
                raise ValueError("the statement's first columns must be the users on air")
        return self


class UserTelemetry(Wire):
    """User node to monitor: who is present, and where they are attached."""

    type: Literal["user_telemetry"] = "user_telemetry"
    users: Users
    serving_bs: tuple[BsIndex, ...] = Field(max_length=limits.MAX_USERS)
    scenario_time_s: Time
    twins: Names | None = None
    statements: tuple[UserStatement, ...] | None = Field(default=None, max_length=limits.MAX_USERS)
    # Pairs of a BS in range and the revision that it had on air for the measurements, or 0.
    heard: bytes | None = Field(default=None, max_length=16 * limits.MAX_BASE_STATIONS)
    has_events_left: bool | None = None
    protects: tuple[SharedLimit, ...] | None = Field(default=None, max_length=MAX_LIMITS)
    leaving: bool | None = None  # its last word: it is being stopped
    counters: Counters

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_one_each(self.users, self.serving_bs)
        unpack_pairs(self.heard or b"")
        if self.statements is not None and self.users != tuple(s.user for s in self.statements):
            raise ValueError("there must be one statement for each user")
        return self


Listing = Attach | DualUpdate  # each lists the matrices that go with it
Matrix = CsiReport | CsiForward
Telemetry = BsTelemetry | UserTelemetry
Message = Listing | Matrix | PowerDemand | Protect | Handover | Telemetry


def slot_of(message: Message) -> Slot:
    if message.type == "csi_report" or message.type == "factor_report":
        return "csi_report", message.user, message.bs
    if message.type == "csi_forward" or message.type == "factor_forward":
        return "csi_forward", message.user
    return (message.type,)


class Echo(Wire):
    """The header of the packet that last arrived from the receiver."""

    session: Count
    seq: Count
    clock_s: Time  # advanced by the time since it arrived


class Packet(Wire):
    """One frame on the link between two nodes."""

    version: tuple[Count, Count] = VERSION
    kind: Literal["packet"] = "packet"
    sender: Name
    to: Name
    session: Count = Field(ge=1)
    seq: Count = Field(ge=1)
    clock_s: Time
    peer_session: Count = 0  # the receiver's session that the sender follows
    twin: bool | None = None  # the sender hears two lives of the receiver
    blind: bool | None = None  # the monitor wants each BS's statement
    asks: bool | None = None  # the monitor wants telemetry now
    echo: Echo | None = None
    acks: tuple[Count, ...] = Field(default=(), max_length=256)
    messages: tuple[Annotated[Message, Field(discriminator="type")], ...] = Field(
        default=(), max_length=1024
    )


class Transmission(Emission):
    """What a BS with N antennas has on the emulated air for its K users.

    Attributes:
        sender: the BS's name.
        revision: another number for each change.
        antennas: how many it has.
        users: `[K]`, their network-wide numbers.
        power_w: `[K]`, the watts on each beam.
        beams: the bytes of `beam_vectors`, as docs/protocol.md has them.

    >>> import numpy as np
    >>> from protocol.messages import Transmission
    >>> beams = np.array([[0.6, 0.8]], "<c16").tobytes()
    >>> sent = Transmission(
    ...     sender="bs0", revision=1, antennas=2, users=(0,), power_w=(4.0,), beams=beams
    ... )
    >>> sent.covariance.diagonal().real  # the watts on each antenna
    array([1.44, 2.56])
    """

    version: tuple[Count, Count] = VERSION
    kind: Literal["transmission"] = "transmission"
    sender: Name
    revision: Count


class Listen(Wire):
    """User node to any BS in range: send me your transmissions."""

    version: tuple[Count, Count] = VERSION
    kind: Literal["listen"] = "listen"
    sender: Name


class Sealed(Wire):
    """An operator's order to a node, or that node's receipt. A BS relays those of user nodes."""

    version: tuple[Count, Count] = VERSION
    kind: Literal["sealed"] = "sealed"
    sender: Name
    operator: Name
    node: Name
    box: bytes


Frame = Packet | Transmission | Listen | Sealed
