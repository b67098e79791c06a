"""One way to open a file of arrays, whose kind is told from its content."""

import math
import mmap
import zipfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Literal

from cellbeam import limits
from cellbeam.errors import InputError
from cellbeam.files.matlab import BYTE_ORDERS, HEADER_BYTES, mat_entries
from cellbeam.files.numpy import npy_entries, npz_entries
from cellbeam.files.octave_text import MARKS, octave_text_entries
from cellbeam.files.variables import Container, Entry, Unreadable, reporting_damage

Kind = Literal["npy", "npz", "mat", "hdf5"]

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # past a block that the writer may keep for itself
_SNIFFED_BYTES = _HDF5_OFFSETS[-1] + len(_HDF5_MARK)
_MAX_DEPTH = 8


@dataclass(frozen=True)
class ArrayFile:
    kind: Kind  # "mat" for all that MATLAB and Octave save
    entries: dict[str, Entry]
    is_octave_hdf5: bool = False

    def all_entries(self) -> dict[str, Entry]:
        """Every entry, and the members of structs, cell arrays and groups, up to the limit."""
        found = dict(self.entries)
        waiting = deque((entry, 1) for entry in found.values())
        allowance = limits.MAX_VARIABLES
        while waiting and allowance > 0:
            entry, depth = waiting.popleft()
            if isinstance(entry, Container) and depth <= _MAX_DEPTH:
                # A cell array may hold one array for each link.
                most = limits.MAX_VARIABLES if entry.shape else limits.MAX_BASE_STATIONS
                try:
                    members = None if math.prod(entry.shape) > most else entry.members(most)
                except InputError as error:  # Octave's -v7 miscounts the bytes of some members
                    members, found[entry.name] = None, Unreadable(entry.name, str(error), True)
                allowance -= limits.MAX_BASE_STATIONS if members is None else len(members)
                found |= {member.name: member for member in members or ()}
                waiting.extend((member, depth + 1) for member in members or ())
        return found


def holds_arrays(path: Path) -> bool:
    with path.open("rb") as file:
        return _kind(file.read(_SNIFFED_BYTES)) is not None


@contextmanager
def open_arrays(path: str | Path) -> Iterator[ArrayFile]:
    """Lists the file's arrays. They can be read until the block ends."""
    with Path(path).open("rb") as file, arrays_in(file) as arrays:
        yield arrays


@contextmanager
def arrays_in(file: IO[bytes]) -> Iterator[ArrayFile]:
    with ExitStack() as stack:
        with reporting_damage():
            kind, walk = _opened(file, stack)
            entries = list(islice(walk, limits.MAX_VARIABLES + 1))
        if len(entries) > limits.MAX_VARIABLES:
            raise InputError(f"holds more than {limits.MAX_VARIABLES} variables")
        by_name = {entry.name: entry for entry in entries}
        yield ArrayFile("mat", by_name, True) if kind == "octave" else ArrayFile(kind, by_name)


def _kind(start: bytes) -> Kind | None:
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if any(start.startswith(_HDF5_MARK, offset) for offset in _HDF5_OFFSETS):
        return "hdf5"
    if start.startswith(MARKS) and b"\n# type: " in start:
        return "mat"
    return "mat" if start[HEADER_BYTES - 4 : HEADER_BYTES] in BYTE_ORDERS else None


def _opened(file: IO[bytes], stack: ExitStack) -> tuple[Kind | Literal["octave"], Iterator[Entry]]:
    if not file.seekable():
        raise InputError("is a pipe; arrays must come from a file")
    start = file.read(_SNIFFED_BYTES)
    file.seek(0)
    match _kind(start):
        case "npz":
            return "npz", npz_entries(stack.enter_context(zipfile.ZipFile(file)))
        case "npy":
            return "npy", npy_entries(file)
        case "mat" if start.startswith(MARKS):
            text = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return "mat", octave_text_entries(stack.enter_context(text))
        case "mat":
            return "mat", mat_entries(file)
        case "hdf5":
            import h5py

            from cellbeam.files.hdf5 import hdf5_entries, is_from_matlab
            from cellbeam.files.octave_hdf5 import is_from_octave, octave_hdf5_entries

            root = stack.enter_context(h5py.File(file, "r"))
            if is_from_octave(root):
                return "octave", octave_hdf5_entries(root)
            is_matlab = start.startswith(b"MATLAB") or is_from_matlab(root)
            return "mat" if is_matlab else "hdf5", hdf5_entries(root, is_matlab)
    raise InputError(_what_else(start))


def _what_else(start: bytes) -> str:
    if not start:
        return "is empty"
    if start.startswith(b"MATLAB"):
        return "is damaged or cut short (nothing readable follows its MATLAB header)"
    if start.startswith(MARKS):
        return "is in Octave's own format, but holds no variable"
    if start.startswith(b"Octave-1-"):
        return "is in Octave's own format for save -binary; write it with save -v7"
    if start.startswith(b"\x1f\x8b"):
        return "is compressed with gzip, as by Octave's save -zip; unpack it with gunzip"
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the data; run git lfs pull"
    if start.startswith(b"\x80"):
        return "looks like a pickle, which is never loaded; write the array with numpy.save"
    return (
        "is not an .npz archive, nor an .npy, HDF5 or MATLAB file (v5 or later); "
        "write it with numpy.savez, or with save -v7"
    )
