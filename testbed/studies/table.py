"""A sweep's CSV file, which is also its record of what is done. docs/sweeps.md describes it."""

import codecs
import csv
import io
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Literal

import numpy as np

import cellbeam
from cellbeam.errors import InputError
from cellbeam.files.atomic import replacing
from cellbeam.files.validation import naming
from testbed.output.result_files import SWEEP_COLUMN, require_writable
from testbed.output.result_formats import spreadsheet_cell
from testbed.studies.plan import Plan
from testbed.studies.running import MEASURES, Measures

FORMAT_VERSION = 1

IfOther = Literal["refuse", "extend", "overwrite"]  # if the file holds something else

_MAX_LINE_BYTES = 1024**2
_OR_ELSE = "choose another name, or add --overwrite"


class Table:
    """Each row is on disk as soon as it is added. No other process can use the file meanwhile."""

    def __init__(self, path: Path, plan: Plan, if_other: IfOther) -> None:
        self._path, self._plan = path, plan
        settings = plan.settings | ({} if plan.timeout_s is None else {"timeout_s": plan.timeout_s})
        self._origin = {
            "source": plan.source,
            "using": plan.using,
            "settings": " ".join(f"{key}={_text(value)}" for key, value in settings.items()),
            "drops": plan.drops,
            "cellbeam_version": cellbeam.__version__,
            "format_version": FORMAT_VERSION,
            SWEEP_COLUMN: plan.sweep_id(),  # last, so that it shows a row to be whole
        }
        self._columns = ["drop", *plan.keys, *MEASURES, "point", *self._origin]
        self._header = _line(self._columns)
        if not json.dumps([self._origin, plan.points[0].values], ensure_ascii=False).isascii():
            self._header = codecs.BOM_UTF8 + self._header  # or Excel garbles it
        # Where each run's row starts in the file, and 0 until it is there.
        self._offsets = np.zeros((plan.drops, len(plan.points)), dtype=np.int64)
        with naming(path):
            if path.suffix.lower() != ".csv":
                raise InputError("the name must end in .csv")
        require_writable(path, for_sweep=True)
        with naming(path):
            self._file = _locked(path)
            try:
                if if_other == "overwrite":
                    self._file.truncate(0)
                self._take_over(may_extend=if_other == "extend")
            except BaseException:
                self._file.close()
                raise

    @property
    def row_count(self) -> int:
        return int(np.count_nonzero(self._offsets))

    def has(self, drop: int, point: int) -> bool:
        return bool(self._offsets[drop, point])

    def add(self, drop: int, point: int, measures: Measures) -> None:
        values = self._plan.points[point].values
        row = {"drop": drop, "point": point, **values, **measures, **self._origin}
        with naming(self._path):
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(_line([_cell(row.get(column)) for column in self._columns]))
            self._file.flush()
        self._offsets[drop, point] = offset

    def finish(self) -> None:
        """Puts the rows in order, which does not depend on the workers, and closes the file."""
        with naming(self._path), replacing(self._path) as ordered:
            ordered.write(self._header)
            for offset in map(int, self._offsets.flat):
                self._file.seek(offset)
                cells = _cells(self._file.readline())
                cells[self._columns.index("drops")] = str(self._plan.drops)  # it may be extended
                ordered.write(_line(cells))
            if sys.platform == "win32":  # where an open file cannot be replaced
                self.close()
        self.close()

    def close(self) -> None:
        self._file.close()

    def _take_over(self, may_extend: bool) -> None:
        """Nothing is changed until all of the file is known to be this sweep's."""
        self._file.seek(0)
        first = self._file.readline(_MAX_LINE_BYTES)
        if not first.endswith(b"\n") and self._header.startswith(first):
            self._file.write(self._header[len(first) :])
            self._file.flush()
            return
        if (columns := _cells(first))[-1:] != [SWEEP_COLUMN]:
            raise InputError(f"is not a table as cellbeam sweep writes it; {_OR_ELSE}")
        end, line_number = self._file.tell(), 1
        while line := self._file.readline(_MAX_LINE_BYTES):
            row, line_number = dict(zip(columns, _cells(line), strict=False)), line_number + 1
            is_whole = len(row.get(SWEEP_COLUMN, "")) == len(str(self._origin[SWEEP_COLUMN]))
            if not is_whole and not line.endswith(b"\n") and not self._file.read(1):
                break  # it was being written when the sweep was stopped
            if line.strip():
                self._check(row, line_number, is_whole, may_extend)
                self._offsets[int(row["drop"]), int(row["point"])] = end
            end = self._file.tell()
        if columns != self._columns:
            raise InputError(f"holds a sweep with other columns; {_OR_ELSE}")
        self._file.truncate(end)
        self._file.seek(end - 1)
        if self._file.read(1) != b"\n":
            self._file.write(b"\n")

    def _check(
        self, row: dict[str, str], line_number: int, is_whole: bool, may_extend: bool
    ) -> None:
        numbers = [row.get(key, "") for key in ("drop", "point", "drops", "format_version")]
        if not is_whole or not all(number.isdecimal() for number in numbers):
            raise InputError(f"line {line_number} is damaged; delete it, and it will be run again")
        drop, point, drops, version = map(int, numbers)
        if version > FORMAT_VERSION:
            raise InputError(f"has format_version {version}; upgrade Cellbeam")
        if row[SWEEP_COLUMN] != self._origin[SWEEP_COLUMN]:
            is_ours = row.get("cellbeam_version") == _cell(cellbeam.__version__)
            other = "another scenario, grid or setting" if is_ours else "another Cellbeam version"
            raise InputError(f"holds a different sweep, made with {other}; {_OR_ELSE}")
        if drops > self._plan.drops or (drops < self._plan.drops and not may_extend):
            way = "add --extend to go on from them, " * (drops < self._plan.drops)
            raise InputError(f"holds this sweep with {drops} drops; {way}{_OR_ELSE}")
        if drop >= drops or point >= len(self._plan.points):
            raise InputError(f"line {line_number} is not a run of this sweep; delete it")


def read_rows(path: Path) -> Iterator[dict[str, str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        yield from csv.DictReader(file)


def _locked(path: Path) -> IO[bytes]:
    file = path.open("a+b")
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise InputError("another sweep is writing to it") from None
        except OSError:
            pass  # some network file systems have no locks
    return file


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _cell(value: object) -> object:
    if value is None or value == "":
        return ""
    return value if value == cellbeam.__version__ else spreadsheet_cell(value)


def _line(cells: list[object] | list[str]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def _cells(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode("utf-8-sig", errors="replace")]), [])
    except csv.Error:
        return []
