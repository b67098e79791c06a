"""Files of many draws: a zip archive whose members `draw-0.npz`, … are each a problem file."""

import io
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from cellbeam import limits
from cellbeam.errors import InputError
from cellbeam.files.arrays import arrays_in
from cellbeam.files.problems import DRAWS_MARK, dump_npz, problem_in
from cellbeam.files.validation import naming, refuse_newer_format
from cellbeam.files.variables import reporting_damage
from cellbeam.problem import Problem

FORMAT_VERSION = 1


class Draws:
    """A file's problems, each read only when asked for, so that memory does not grow with them."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path, self._archive = path, archive
        self.count = sum(name.startswith("draw-") for name in archive.namelist())

    def problem(self, draw: int) -> Problem:
        with naming(self._path), naming(f"draw {draw}"), reporting_damage():
            with self._archive.open(f"draw-{draw}.npz") as member:
                data = member.read(limits.MAX_ARRAY_BYTES + 8 * limits.MAX_SMALL_ARRAY_BYTES)
            with arrays_in(io.BytesIO(data)) as arrays:
                return problem_in(arrays)


def holds_draws(path: Path) -> bool:
    if not path.is_file() or not zipfile.is_zipfile(path):
        return False
    with naming(path), reporting_damage(), zipfile.ZipFile(path) as archive:
        return f"{DRAWS_MARK}.npy" in archive.namelist()


@contextmanager
def open_draws(path: Path) -> Iterator[Draws]:
    with zipfile.ZipFile(path) as archive:
        with naming(path), reporting_damage(), archive.open(f"{DRAWS_MARK}.npy") as member:
            version = np.load(io.BytesIO(member.read(1024))).item()
            try:
                refuse_newer_format({"format_version": version}, FORMAT_VERSION)
            except ValueError as error:
                raise InputError(str(error)) from None
        yield Draws(path, archive)


def dump_draws(problems: Iterable[Problem], file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open(f"{DRAWS_MARK}.npy", "w") as member:
            np.save(member, FORMAT_VERSION)
        for draw, problem in enumerate(problems):
            buffer = io.BytesIO()
            dump_npz(problem, buffer)
            archive.writestr(zipfile.ZipInfo(f"draw-{draw}.npz"), buffer.getbuffer())
