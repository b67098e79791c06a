"""The kinds of field that messages are made of, each with its range."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from cellbeam import limits

MAX_VALUE = 1e80  # of any dual, power or gain

Count = Annotated[int, Field(ge=0, lt=2**63)]
UserId = Annotated[int, Field(ge=0, lt=2**31)]
BsIndex = Annotated[int, Field(ge=0, lt=limits.MAX_BASE_STATIONS)]
Name = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_-]{0,31}$")]
Time = Annotated[float, Field(ge=-1e12, le=1e12)]
Value = Annotated[float, Field(ge=0, le=MAX_VALUE)]
Users = Annotated[tuple[UserId, ...], Field(max_length=limits.MAX_USERS)]
Names = Annotated[tuple[Name, ...], Field(max_length=2 * limits.MAX_BASE_STATIONS + 1)]
Price = Annotated[float, Field(ge=1, le=1e12)]
Stations = Annotated[tuple[BsIndex, ...], Field(max_length=limits.MAX_BASE_STATIONS)]
Values = Annotated[tuple[Value, ...], Field(max_length=limits.MAX_USERS)]


class Wire(BaseModel):
    """Unknown fields are ignored, so that a later minor version can add some."""

    model_config = ConfigDict(frozen=True, strict=True, extra="ignore", allow_inf_nan=False)


class CachingWire(Wire):
    """For a message that keeps arrays worked out from its fields, which pydantic would compare."""

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return all(vars(self)[name] == vars(other)[name] for name in type(self).model_fields)

    def __hash__(self) -> int:
        return hash(tuple(vars(self)[name] for name in type(self).model_fields))
