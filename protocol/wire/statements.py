"""What nodes state, so that a monitor with no channels can add up a verdict."""

import zlib
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from cellbeam import limits
from cellbeam.arrays import Floats, Indices
from protocol.wire.fields import (
    MAX_VALUE,
    BsIndex,
    CachingWire,
    Count,
    Stations,
    UserId,
    Value,
    Wire,
)

MAX_GAINS = 2**20  # in one BS's statement, so that it fits a frame


def digest(matrix: bytes) -> int:
    """Tells two versions of a link's matrix apart. It is never 0, which stands for none."""
    return zlib.crc32(matrix) or 1


def pack_pairs(pairs: object) -> bytes:
    return np.array(pairs, dtype="<i8").tobytes()


def unpack_pairs(packed: bytes) -> Indices:
    """The packed numbers as an array `[count, 2]`."""
    if len(packed) % 16:
        raise ValueError("pairs must take 16 bytes each")
    return np.frombuffer(packed, "<i8").reshape(-1, 2)


class UserStatement(Wire):
    """What one user asks for, has reported, and measures."""

    user: UserId
    sinr_target_db: float = Field(ge=-limits.MAX_TARGET_DB, le=limits.MAX_TARGET_DB)
    noise_w: float = Field(ge=limits.MIN_LEVEL, le=limits.MAX_LEVEL)
    # Pairs of a BS and a digest. None while the user has newer matrices than it has reported.
    links: bytes | None = Field(default=None, max_length=16 * limits.MAX_BASE_STATIONS)
    revision: Count | None = None  # of the transmission measured; None with no fresh measurement
    gain: Value = 0.0
    interference_w: Value = 0.0
    error_db: Value = 0.0  # the standard error of the SINR that these give
    ordered: bool | None = None  # an operator has set its target
    averaging: bool | None = None  # it has too few measurements to know that
    estimated: bool | None = None  # its matrices are not known to be the true ones
    predicted_sinr: Value | None = None  # what they give for the air, where it measures otherwise
    allowed: Stations | None = None  # to serve it, where BSs choose
    given_bs: BsIndex | None = None  # that it started with there

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        unpack_pairs(self.links or b"")
        return self


class CellNumbers(NamedTuple):
    """A BS's part of the certificate, for the C users that it reaches, its own K first.

    It has S surpluses: of its own users, and then of any others that it could serve.
    """

    columns: Indices  # [S]
    targets_db: Floats  # [S]
    own_terms: Floats  # [S]: the most that each surplus could be, with no other user
    surpluses: Floats  # [S]
    probed: Floats  # [S]: the surpluses with every target times the statement's share
    duals: Floats  # [C]: behind those
    gains: Floats  # [K, C]: of the beams on air


class CellStatement(CachingWire):
    """One BS's part of the certificate, from its own matrices."""

    revision: Count  # of its transmission
    user_count: Count
    columns: bytes  # pairs of a user and a digest
    values: bytes
    cap_w: float | None = Field(default=None, gt=0, le=MAX_VALUE)
    share: float = Field(default=1.0, gt=0, le=MAX_VALUE)
    others: bytes | None = None  # for the users whom it could serve instead of their own BSs
    guests: tuple[UserStatement, ...] | None = Field(default=None, max_length=limits.MAX_USERS)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count, width = self.user_count, len(unpack_pairs(self.columns))
        if width < count or len(self.values) != 8 * (4 * count + width + count * width):
            raise ValueError("values must fit the columns")
        reals = np.frombuffer(self.values, "<f8")
        if not (np.abs(reals) <= MAX_VALUE).all() or (reals[4 * count :] < 0).any():
            raise ValueError(f"values must be at most {MAX_VALUE:g}, and duals and gains positive")
        if not self.others:
            return self
        if len(self.others) % 40 or not (np.abs(self.other_rows) <= MAX_VALUE).all():
            raise ValueError(f"others must hold rows of 5 values, of at most {MAX_VALUE:g}")
        if not np.isin(self.other_rows[:, 0], np.arange(count, width)).all():
            raise ValueError("each row of others must start with the column of another BS's user")
        return self

    @property
    def other_rows(self) -> Floats:
        return np.frombuffer(self.others or b"", "<f8").reshape(-1, 5)

    @cached_property
    def numbers(self) -> CellNumbers:
        reals, count = np.frombuffer(self.values, "<f8"), self.user_count
        width = len(self.columns) // 16
        own = np.vstack([np.arange(count), reals[: 4 * count].reshape(4, count)])
        columns, targets_db, own_terms, surpluses, probed = np.hstack([own, self.other_rows.T])
        table, at = reals[4 * count :].reshape(count + 1, width), columns.astype(np.intp)
        return CellNumbers(at, targets_db, own_terms, surpluses, probed, table[0], table[1:])
