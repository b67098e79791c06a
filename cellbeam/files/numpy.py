"""Reads NumPy's `.npy` and `.npz` files, unpickling nothing."""

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO

from numpy.lib import format as npy

from cellbeam.files.variables import DAMAGE, Array, Entry, Unreadable, Variable, damage_report

SINGLE_ARRAY_NAME = "array"

_MAX_HEADER_BYTES = 16 * 1024


def npy_entries(file: IO[bytes]) -> Iterator[Entry]:
    yield _entry(SINGLE_ARRAY_NAME, lambda: nullcontext(file))


def npz_entries(archive: zipfile.ZipFile) -> Iterator[Entry]:
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy")
        # zipfile unpacks the other methods with no bound on memory, and NumPy never writes them.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            yield Unreadable(name, "is not compressed as numpy.savez_compressed does it")
            continue
        try:
            yield _entry(name, partial(archive.open, member))
        except DAMAGE as error:
            yield Unreadable(name, damage_report(error))


def _entry(name: str, opened: Callable[[], AbstractContextManager[IO[bytes]]]) -> Entry:
    with opened() as stream:
        # A header states its own length, and NumPy would read that much before it objects.
        header = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    is_old = npy.read_magic(header) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(header)
    if dtype.hasobject:
        return Unreadable(
            name,
            "holds pickled Python objects, which are never loaded; "
            "save it as a plain array, or leave it out if it is None",
        )

    def load() -> Array:
        with opened() as stream:
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    return Variable(name, shape, dtype, load)
