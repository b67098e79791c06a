"""Splits a sweep's file into records, however a spreadsheet or an editor has saved it."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import IO, NamedTuple

from cellbeam.errors import InputError

SWEEP_ID = re.compile(r"s[0-9a-f]{15}")
# A spreadsheet may save a note in any code page. Its bytes are passed on, with no guess.
AS_THEY_ARE = "surrogateescape"

_DELIMITERS = ",;\t|"
_MAX_LINE = 1024**2
_MAX_LINES_ABOVE_HEADER = 20


class Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]

    @property
    def names(self) -> list[str]:
        return [column_name(cell) for cell in self.cells]


def column_name(cell: str) -> str:
    return "_".join(cell.lower().split())


class SavedFile:
    """Each method reads from the start, and holds one record at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        file.seek(0)
        self.start = file.read(_MAX_LINE)
        is_wide = self.start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        self.has_mark = is_wide or self.start.startswith(codecs.BOM_UTF8)
        self._encoding = ("utf-16", "replace") if is_wide else ("utf-8-sig", AS_THEY_ARE)

    def mentions(self, words: list[str]) -> bool:
        return any(word in line for line in map(str.lower, self._lines()) for word in words)

    def header(self, columns: list[str]) -> Header | None:
        """The first line that names most of these columns."""
        wanted = set(map(column_name, columns))
        for number, line in enumerate(islice(self._lines(), _MAX_LINES_ABOVE_HEADER), start=1):
            for delimiter in _DELIMITERS:
                try:
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                except csv.Error:
                    continue
                if 2 * len(wanted.intersection(map(column_name, cells))) > len(wanted):
                    return Header(number, delimiter, cells)
        return None

    def records(self, header: Header) -> Iterator[tuple[int, list[str]]]:
        """Each with its line, but for the header and those that say nothing."""
        lines = (line for line in self._lines() if not _is_torn(line))
        reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
        line = 1
        try:
            for cells in reader:
                text = "".join(cells).strip().strip("\x1a")
                is_hint = line == 1 and re.fullmatch("sep=.?", text, re.IGNORECASE)
                if text and not is_hint and cells != header.cells:
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"line {line}: a quote is out of place ({error})") from None

    def _lines(self) -> Iterator[str]:
        self._file.seek(0)
        text = io.TextIOWrapper(self._file, *self._encoding)
        try:
            while line := text.readline(_MAX_LINE):
                yield line
        finally:
            if not self._file.closed:
                text.detach()  # or it would close the file


def _is_torn(line: str) -> bool:
    """The row that was being written when the sweep, or the machine, was stopped."""
    is_last = not line.endswith("\n") and len(line) < _MAX_LINE
    return is_last and bool(re.match(r"\d+(,|\0|$)|\0", line)) and not SWEEP_ID.search(line)
