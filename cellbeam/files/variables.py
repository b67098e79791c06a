"""An array in a file, whose shape and type are known before any memory is taken for it."""

import math
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellbeam import limits
from cellbeam.errors import InputError, printable

Array = NDArray[Any]
Shape = tuple[int, ...]

# What the readers, and the libraries under them, raise between them for damaged bytes.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    tokenize.TokenError,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Variable:
    name: str
    shape: Shape  # as its owner sees it, which for MATLAB v7.3 is not as it is stored
    dtype: np.dtype[Any]
    load: Callable[[], Array]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "iufc"

    def read(self, max_bytes: int = limits.MAX_SMALL_ARRAY_BYTES) -> Array:
        # Narrow types count as doubles, which is what they become.
        if self.size * max(self.dtype.itemsize, 8) > max_bytes:
            raise InputError(
                f"{printable(self.name)} has shape {list(self.shape)}, which is past its limit of "
                f"{max_bytes // 1024**2} MiB"
            )
        with reporting_damage():
            return self.load()


@dataclass(frozen=True)
class Container:
    """A MATLAB cell array or struct, or an HDF5 group."""

    name: str
    kind: str
    walk: Callable[[], Iterator["Entry"]]
    shape: Shape = ()  # of a cell array, whose cells are walked column by column

    def members(self, most: int) -> list["Entry"] | None:
        """Its members, or None if there are more than `most`."""
        with reporting_damage():
            members = list(islice(self.walk(), most + 1))
        return members if len(members) <= most else None


@dataclass(frozen=True)
class Unreadable:
    """An entry that is no array. It is an error only when it is asked for."""

    name: str
    cause: str  # goes on from the name: "is a sparse matrix; ..."
    is_damaged: bool = False  # so that nobody knows what it holds


Entry = Variable | Container | Unreadable


def empty_variable(name: str) -> Variable:
    return Variable(name, (0, 0), np.dtype(float), lambda: np.empty((0, 0)))


def require_array(entry: Entry) -> Variable:
    if isinstance(entry, Variable):
        return entry
    cause = entry.cause if isinstance(entry, Unreadable) else f"is a {entry.kind}, not an array"
    raise InputError(printable(f"{entry.name} {cause}"))


def fitted(shape: Sequence[int], axis_count: int) -> Shape:
    """Add or remove trailing axes of length one, since MATLAB stores none past the second."""
    lengths = [*shape, *[1] * (axis_count - len(shape))]
    while len(lengths) > axis_count and lengths[-1] == 1:
        lengths.pop()
    return tuple(lengths)


def matlab_text(codes: Array) -> Array:
    """The rows of a MATLAB char matrix, without the spaces that pad them."""
    rows = ("".join(map(chr, row)).rstrip(" \0") for row in np.atleast_2d(codes).tolist())
    # MATLAB counts in UTF-16, so some characters arrive in two halves.
    return np.array(
        [row.encode("utf-16", "surrogatepass").decode("utf-16", "replace") for row in rows], str
    )


def damage_report(error: Exception) -> str:
    return f"is damaged or cut short ({printable(str(error))[:100]})"


@contextmanager
def reporting_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(damage_report(error)) from None
