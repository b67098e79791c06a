"""Reads Octave's default text format, in which `# key: value` lines stand ahead of each array."""

import math
import re
from collections.abc import Iterator
from functools import partial
from mmap import mmap
from typing import Any

import numpy as np

from cellbeam.files import octave
from cellbeam.files.variables import Array, Container, Entry, Shape, Variable, empty_variable

MARKS = (b"# Created by Octave", b"# name: ")

_NAME = re.compile(rb"^# name: ([^\r\n]*)\r?\n# type: (?:global )?([^\r\n]*)\r?\n", re.MULTILINE)
_NUMERIC = re.compile(r"(float )?(complex )?(u?int\d+ |bool )?(diagonal )?(scalar|matrix)|bool")
_MARKED_LINE = re.compile(rb"^#", re.MULTILINE)
# How a type that is not read announces the variables inside it, just ahead of the first.
_INNER_COUNT = re.compile(
    rb"^# (?:length: (\d+)|rows: (\d+)\r?\n# columns: (\d+))\r?\n\Z", re.MULTILINE
)
_CELL_NAME = b"<cell-element>"
_BLOCK_BYTES = 4 * 1024**2
_TO_SPACES = bytes.maketrans(b"(,)", b"   ")


class _Cursor:
    def __init__(self, data: mmap, position: int) -> None:
        self.data, self.position = data, position

    def line(self) -> bytes:
        start, end = self.position, self.data.find(b"\n", self.position, self.position + 4096)
        if end < 0:
            raise EOFError("a variable ends early")
        self.position = end + 1
        return self.data[start:end].strip()

    def count(self, key: str) -> int | None:
        """The number on the next line, if that line gives this key."""
        mark = f"# {key}: ".encode()
        if self.data[self.position : self.position + len(mark)] != mark:
            return None
        return _natural(self.line()[len(mark) :])

    def shape(self) -> tuple[Shape, bool]:
        """Reads an array's shape, and whether its numbers come row by row."""
        if self.count("ndims") is not None:
            return tuple(map(_natural, self.line().split())), False
        if (rows := self.count("rows")) is None:
            return (1, 1), True
        return (rows, self.count("columns") or 0), True

    def skip_numbers(self) -> tuple[int, int]:
        """Where they start and end."""
        start, following = self.position, _MARKED_LINE.search(self.data, self.position)
        self.position = following.start() if following else len(self.data)
        return start, self.position


def octave_text_entries(data: mmap) -> Iterator[Entry]:
    cursor = _Cursor(data, 0)
    while _NAME.search(data, cursor.position):
        yield _entry(cursor)


def _natural(text: bytes) -> int:
    if not text.isdigit():
        raise ValueError("a length is not a whole number")
    return int(text)


def _entry(cursor: _Cursor, prefix: str = "", name: str = "", is_cell: bool = False) -> Entry:
    """The next variable, leaving the cursor after it. A cell has no name of its own."""
    if not (head := _NAME.search(cursor.data, cursor.position)):
        raise EOFError("a variable ends early")
    # Were an unknown type skipped wrongly, later contents would land under the wrong names.
    if (head[1] == _CELL_NAME) != is_cell:
        raise ValueError("a cell array's cells are not where it says")
    name, kind = name or prefix + head[1].decode(errors="replace"), head[2].decode(errors="replace")
    cursor.position = head.end()
    if _NUMERIC.fullmatch(kind):
        return _array(cursor, name, kind)
    if kind in octave.STRINGS:
        return _text(cursor, name)
    if kind in octave.RANGES:
        cursor.line()
        return octave.range_variable(name, *map(float, cursor.line().split()[:3]))
    if kind in ("cell", "scalar struct", "struct"):
        return _container(cursor, name, kind)
    if kind == "null_matrix":
        return empty_variable(name)
    if kind == "lazy_index":  # what find() and sort() return: it wraps an ordinary array
        return _entry(cursor, name=name)
    # An object's fields, and what a function captured, are variables that belong to it.
    following = _NAME.search(cursor.data, cursor.position)
    end = following.start() if following else len(cursor.data)
    if inner := _INNER_COUNT.search(cursor.data, cursor.position, end):
        for _ in range(math.prod(int(length) for length in inner.groups() if length)):
            _entry(cursor, is_cell=inner[1] is None)
    elif following and end == cursor.position:  # no blank line has ended it: it wraps the next
        _entry(cursor)
    return octave.unreadable(name, kind)


def _container(cursor: _Cursor, name: str, kind: str) -> Container:
    shape, _ = cursor.shape()
    count = math.prod(shape) if kind == "cell" else cursor.count("length") or 0
    data, start = cursor.data, cursor.position
    for _ in range(count):
        _entry(cursor, is_cell=kind == "cell")

    def walk() -> Iterator[Entry]:
        inner = _Cursor(data, start)
        if kind == "cell":
            return (_entry(inner, name=f"{name}{{{n + 1}}}", is_cell=True) for n in range(count))
        if kind == "scalar struct":
            return (_entry(inner, f"{name}.") for _ in range(count))
        fields = (_entry(inner) for _ in range(count))
        return octave.struct_members(name, ((field.name, field) for field in fields))

    if kind == "cell":
        return Container(name, "cell array", walk, shape)
    return Container(name, "struct", walk)


def _text(cursor: _Cursor, name: str) -> Entry:
    if (row_count := cursor.count("elements")) is None:
        cursor.position += math.prod(cursor.shape()[0])
        return octave.unreadable(name, "string of several pages")
    spans = []
    for _ in range(row_count):
        if (length := cursor.count("length")) is None:
            raise EOFError("a string ends early")
        spans.append(slice(cursor.position, cursor.position + length))
        cursor.position += length
        cursor.line()
    data, width = cursor.data, max((span.stop - span.start for span in spans), default=0)
    shape = (row_count, width)
    return Variable(name, shape, np.dtype("U1"), lambda: octave.strings(data[at] for at in spans))


def _array(cursor: _Cursor, name: str, kind: str) -> Variable:
    shape, by_rows = cursor.shape()
    dtype = np.dtype("f4" if "float" in kind else "f8")
    dtype = np.result_type(dtype, np.complex64) if "complex" in kind else dtype
    numbers = partial(_numbers, cursor.data, *cursor.skip_numbers(), dtype)

    def load() -> Array:
        if "diagonal" not in kind:
            return numbers(math.prod(shape)).reshape(shape, order="C" if by_rows else "F")
        matrix = np.zeros(shape, dtype)
        np.fill_diagonal(matrix, numbers(min(shape)))
        return matrix

    return Variable(name, shape, dtype, load)


def _numbers(data: mmap, start: int, end: int, dtype: np.dtype[Any], count: int) -> Array:
    """A block at a time, since the text is several times larger than its numbers."""
    if count > end - start:
        raise EOFError("an array has fewer numbers than its shape")
    if count and data[end - 1 : end] != b"\n":
        raise EOFError("the last number may have lost digits")
    values = np.empty(count, dtype)
    parts, filled = values.view(values.real.dtype), 0
    while start < end:
        gap = re.compile(rb"\s").search(data, min(start + _BLOCK_BYTES, end), end)
        stop = gap.end() if gap else end
        words = data[start:stop].translate(_TO_SPACES).replace(b"NA", b"nan").split()
        if filled + len(words) > len(parts):
            raise ValueError("an array has more numbers than its shape")
        parts[filled : filled + len(words)] = list(map(float, words))
        start, filled = stop, filled + len(words)
    if filled < len(parts):
        raise EOFError("an array has fewer numbers than its shape")
    return values
