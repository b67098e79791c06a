"""Reads MATLAB's v5 to v7 files.

`scipy.io.loadmat` cannot stand in: it takes whatever memory a file declares, at any depth, and a
damaged type code crashes the interpreter.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import IO, Any

import numpy as np

from cellbeam import limits
from cellbeam.files.variables import (
    Array,
    Container,
    Entry,
    Shape,
    Unreadable,
    Variable,
    empty_variable,
    matlab_text,
)

HEADER_BYTES = 128
BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # by the header's last four bytes
SPARSE = "is a sparse matrix; save it after full()"
OBJECT = "is a MATLAB object; save numbers as an array, and strings after cellstr()"

# An array has a class, and its data may be stored in any narrower type.
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4"), start=1))
_TYPES |= {9: "f8", 12: "i8", 13: "u8", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_COMPLEX_FLAG = 0x800

_BLOCK_BYTES = 1024**2
_MAX_LABEL_BYTES = 256 * 1024  # for a name, a shape, or a struct's field names


class _Stream:
    """The bytes of one variable, inflated as far as they are read."""

    def __init__(self, file: IO[bytes], start: int, order: str, compressed: bool) -> None:
        self._file, self._start, self._compressed = file, start, compressed
        self.order, self.end = order, 0
        self._rewind()

    def seek(self, position: int) -> None:
        if not self._compressed:
            self.position, self._offset = position, self._start + position
        elif position < self.position:
            self._rewind()
        while self.position < position:
            self.read(min(position - self.position, _BLOCK_BYTES))

    def read(self, size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            block = self._block(min(size - len(data), _BLOCK_BYTES))
            if not block:
                raise EOFError("a variable ends early")
            data += block
        self.position += size
        return data

    def verify(self) -> None:
        """Read on to the checksum, if only padding is left before it."""
        if self._compressed and self.end - self.position < 8:
            self.seek(self.end)
            if self._block(1):
                raise ValueError("a variable runs past its end")

    def tag(self) -> tuple[int, int]:
        """The type and size of the next element, which starts on a multiple of eight."""
        self.read(-self.position % 8)
        (code,) = struct.unpack(f"{self.order}I", self.read(4))
        if code >> 16:  # up to four bytes of data share the tag's eight
            return code & 0xFFFF, code >> 16
        return code, struct.unpack(f"{self.order}I", self.read(4))[0]

    def element(self, max_bytes: int = _MAX_LABEL_BYTES) -> Array:
        code, size = self.tag()
        if size > max_bytes:
            raise ValueError("a variable holds more than its shape allows")
        if code == _UTF8:
            text = self.read(size).decode(errors="replace")
            return np.frombuffer(text.encode("utf-32-le"), "<u4")
        if code not in _TYPES:
            raise ValueError(f"{code} is not a type of data")
        return np.frombuffer(self.read(size), self.order + _TYPES[code])

    def _rewind(self) -> None:
        self.position, self._offset = 0, self._start
        self._inflater = zlib.decompressobj()

    def _block(self, size: int) -> bytes:
        if not self._compressed:
            return self._stored(size)
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._stored(4096)
            if (block := self._inflater.decompress(packed, size)) or not packed:
                return block
        return b""

    def _stored(self, size: int) -> bytes:
        self._file.seek(self._offset)
        data = self._file.read(size)
        self._offset += len(data)
        return data


def mat_entries(file: IO[bytes]) -> Iterator[Entry]:
    order = BYTE_ORDERS[file.read(HEADER_BYTES)[-4:]]
    start, end = HEADER_BYTES, file.seek(0, os.SEEK_END)
    while start < end:
        code, size = _Stream(file, start, order, compressed=False).tag()
        if start + 8 + size > end:
            raise EOFError("a variable ends early")
        compressed = code == _COMPRESSED
        stream = _Stream(file, start + 8 * compressed, order, compressed)
        entry, stream.end = _entry(stream)
        if entry.name:  # the nameless one holds the insides of MATLAB's objects
            yield entry
        start += 8 + size


def _entry(stream: _Stream, name: str = "") -> tuple[Entry, int]:
    """The variable at the stream's position, and where it ends. A member has no name of its own."""
    code, size = stream.tag()
    end = stream.position + size
    if code != _MATRIX:
        raise ValueError("a variable does not start as one")
    if size == 0:
        return empty_variable(name), end
    flags = int(stream.element()[0])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(int(length) for length in stream.element())
    own_name = _label(stream.element())
    name, start = name or own_name, stream.position
    if min(shape, default=0) < 0:
        raise ValueError("an axis has a negative length")
    if kind in _CLASSES:
        dtype = np.dtype(_CLASSES[kind])
        dtype = np.result_type(dtype, np.complex64) if flags & _COMPLEX_FLAG else dtype
        return Variable(name, shape, dtype, partial(_numbers, stream, start, shape, dtype)), end
    if kind == _CHAR:
        return Variable(name, shape, np.dtype("U1"), partial(_text, stream, start, shape)), end
    if kind not in (_CELL, _STRUCT):
        return Unreadable(name, SPARSE if kind == _SPARSE else OBJECT), end
    if size > limits.MAX_ARRAY_BYTES:
        return Unreadable(name, f"is past the limit of {limits.MAX_ARRAY_BYTES >> 20} MiB"), end
    walk = partial(_members, stream, start, name, math.prod(shape), kind == _STRUCT)
    if kind == _STRUCT:
        return Container(name, "struct", walk), end
    return Container(name, "cell array", walk, shape), end


def _label(codes: Array) -> str:
    return codes.astype(np.uint8).tobytes().partition(b"\0")[0].decode(errors="replace")


def _numbers(stream: _Stream, start: int, shape: Shape, dtype: np.dtype[Any]) -> Array:
    stream.seek(start)
    max_bytes = 8 * math.prod(shape)
    values = stream.element(max_bytes).reshape(shape, order="F").astype(dtype, copy=False)
    if dtype.kind == "c":
        values.imag = stream.element(max_bytes).reshape(shape, order="F")
    stream.verify()
    return values


def _text(stream: _Stream, start: int, shape: Shape) -> Array:
    stream.seek(start)
    codes = stream.element(4 * math.prod(shape))
    return matlab_text(codes.reshape(shape[0] if codes.size else 1, -1, order="F"))


def _members(stream: _Stream, start: int, name: str, size: int, is_struct: bool) -> Iterator[Entry]:
    """Named as MATLAB would index them: `c{2}`, `s.field` and `s(2).field`."""
    stream.seek(start)
    names = (f"{name}{{{index}}}" for index in count(1))
    if is_struct:
        width = int(stream.element()[0])
        fields = [_label(row) for row in stream.element().reshape(-1, max(width, 1))]
        owners = [name] if size == 1 else (f"{name}({index})" for index in count(1))
        names = (f"{owner}.{field}" for owner in owners for field in fields)
        size *= len(fields)
    position = stream.position
    for _ in range(size):
        stream.seek(position)
        entry, position = _entry(stream, next(names))
        yield entry
    stream.seek(position)
    stream.verify()
