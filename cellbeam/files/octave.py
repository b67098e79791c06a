"""What Octave's text and HDF5 formats have in common."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from cellbeam.files.matlab import SPARSE
from cellbeam.files.variables import Array, Container, Entry, Unreadable, Variable

STRINGS = ("string", "sq_string", "null_string", "null_sq_string")
RANGES = ("range", "double_range")


def unreadable(name: str, octave_type: str) -> Unreadable:
    if "sparse" in octave_type:
        return Unreadable(name, SPARSE)
    return Unreadable(
        name, f"is an Octave {octave_type[:40]}, not an array; try full() or save -v7"
    )


def range_variable(name: str, first: float, last: float, step: float) -> Variable:
    """`first:step:last`, which Octave stores as these three numbers."""
    count = max(math.floor((last - first) / step + 1e-10) + 1, 0) if step else int(last)
    return Variable(
        name, (1, count), np.dtype(float), lambda: first + step * np.arange(count)[None]
    )


def strings(rows: Iterable[bytes]) -> Array:
    """Octave's characters are the bytes of UTF-8, and it pads rows with spaces."""
    return np.array([row.decode(errors="replace").rstrip(" \0") for row in rows], str)


def struct_members(name: str, fields: Iterable[tuple[str, Entry]]) -> Iterator[Entry]:
    """The members of a struct array, each of whose fields is stored as a cell array."""
    for field, cells in fields:
        if isinstance(cells, Variable) and not cells.size:
            continue  # in HDF5, the fields of an empty struct are empty arrays
        if not isinstance(cells, Container):
            raise ValueError("a field of a struct array is not a cell array")
        is_alone = math.prod(cells.shape) == 1
        for index, cell in enumerate(cells.walk(), start=1):
            yield renamed(cell, f"{name}.{field}" if is_alone else f"{name}({index}).{field}")


def renamed(entry: Entry, name: str) -> Entry:
    if not isinstance(entry, Container):
        return replace(entry, name=name)

    def walk() -> Iterator[Entry]:
        for member in entry.walk():
            yield renamed(member, name + member.name.removeprefix(entry.name))

    return replace(entry, name=name, walk=walk)
