"""A sweep's CSV file, which is also its record of what is done. docs/sweeps.md describes it."""

import codecs
import csv
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Literal

import numpy as np

from cellbeam.errors import InputError
from cellbeam.files.atomic import replacing
from cellbeam.files.validation import naming
from testbed.output.result_files import require_writable
from testbed.studies.kept import KeptRows
from testbed.studies.layout import Layout, cell
from testbed.studies.plan import Plan
from testbed.studies.records import AS_THEY_ARE, SavedFile
from testbed.studies.running import Measures

IfOther = Literal["refuse", "extend", "overwrite"]  # if the file holds something else


class Table:
    """Each row is on disk as soon as it is added. No other sweep can use the file meanwhile."""

    def __init__(self, path: Path, plan: Plan, if_other: IfOther) -> None:
        self._path, self._layout = path, Layout(plan)
        self._use_columns([], has_mark=False)
        # Where each run's row starts in the file, and 0 until it is there.
        self._offsets = np.zeros((plan.drops, len(plan.points)), dtype=np.int64)
        with naming(path):
            if path.suffix.lower() != ".csv":
                raise InputError("the name must end in .csv")
        require_writable(path, for_sweep=True)
        with naming(path):
            self._file = _locked(path)
            try:
                saved = SavedFile(self._file)
                if if_other == "overwrite" or self._header.startswith(saved.start):
                    self._file.truncate(0)
                    self._file.write(self._header)
                    self._file.flush()
                else:
                    self._take_over(saved, may_extend=if_other == "extend")
                self._size = self._file.seek(0, os.SEEK_END)
            except BaseException:
                self._file.close()
                raise

    @property
    def row_count(self) -> int:
        return int(np.count_nonzero(self._offsets))

    def has(self, drop: int, point: int) -> bool:
        return bool(self._offsets[drop, point])

    def add(self, drop: int, point: int, measures: Measures) -> None:
        cells = self._layout.row(drop, point, {key: cell(v) for key, v in measures.items()})
        with naming(self._path):
            self._require_untouched()
            offset = self._size
            self._size += self._file.write(_line([*cells, *self._blanks]))
            self._file.flush()
        self._offsets[drop, point] = offset

    def finish(self) -> None:
        """Puts the rows in order, which does not depend on the workers, and closes the file."""
        at = self._layout.columns.index("drops")
        with naming(self._path), replacing(self._path) as ordered:
            self._require_untouched()
            ordered.write(self._header)
            for offset in map(int, self._offsets.flat):
                cells = _cells_at(self._file, offset)
                cells[at] = str(self._layout.plan.drops)  # it may be extended
                ordered.write(_line(cells))
            if sys.platform == "win32":  # where an open file cannot be replaced
                self.close()
        self.close()

    def close(self) -> None:
        self._file.close()

    def _use_columns(self, added: list[str], has_mark: bool) -> None:
        # Without the mark, Excel garbles accents.
        mark = codecs.BOM_UTF8 if (added and has_mark) or not self._layout.is_ascii else b""
        self._header, self._blanks = mark + _line(self._layout.columns + added), [""] * len(added)

    def _take_over(self, saved: SavedFile, may_extend: bool) -> None:
        """A copy in the sweep's own form replaces the file, once all of that is known to be its."""
        kept = KeptRows(saved, self._layout, may_extend)
        self._use_columns(kept.added_columns, saved.has_mark)
        with ExitStack() as on_failure:
            with replacing(self._path) as fresh:
                copy = on_failure.enter_context(_locked(Path(fresh.name)))
                self._copy(kept, fresh, copy)
                if sys.platform == "win32":
                    copy.close()
                    self.close()
            on_failure.pop_all()
        self.close()
        self._file = _locked(self._path) if copy.closed else copy
        kept.warn(str(self._path))

    def _copy(self, kept: KeptRows, fresh: IO[bytes], reader: IO[bytes]) -> None:
        size = fresh.write(self._header)
        for row in kept:
            if not (earlier := int(self._offsets[row.drop, row.point])):
                self._offsets[row.drop, row.point] = size
                size += fresh.write(_line(row.cells))
                continue
            fresh.flush()
            if _line(_cells_at(reader, earlier)) != _line(row.cells):
                raise InputError(
                    f"line {row.line}: drop {row.drop} at point {row.point} has another row "
                    "above, which differs; nothing was written. Delete one of them"
                )

    def _require_untouched(self) -> None:
        """A spreadsheet heeds no lock."""
        if self._file.seek(0, os.SEEK_END) != self._size:
            raise InputError("another program has changed it; the same command goes on from it")


def read_rows(path: Path) -> Iterator[dict[str, str]]:
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        yield from csv.DictReader(file)


def _locked(path: Path) -> IO[bytes]:
    file = path.open("a+b")
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise BlockingIOError  # its holder has just put a copy in its place
        except BlockingIOError:
            file.close()
            raise InputError("another sweep is writing to it") from None
        except OSError:
            pass  # some network file systems have no locks
    return file


def _line(cells: Sequence[object]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue().encode(errors=AS_THEY_ARE)


def _cells_at(file: IO[bytes], offset: int) -> list[str]:
    file.seek(offset)
    return next(csv.reader(line.decode(errors=AS_THEY_ARE) for line in file))
