"""Rows of named cells, from the records of a CSV file or a workbook."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cellbeam.errors import InputError, spelled_out
from cellbeam.files.numerals import Numeral, decimal_mark
from cellbeam.files.units import key_advice, split_unit

MAX_ROWS_ABOVE_HEADER = 100
UNNAMED = "unnamed"  # the first column, if it has no heading: pandas and R write the index there

_IGNORED = ("notes", "note", "comments", "comment", "remarks", "remark", "description")
_INDEX_HEADINGS = ("", "unnamed_0", "index", "row")
# As R, MATLAB, pandas and Excel write a gap. The looser ones could be somebody's name.
_MISSING = ("NA", "NaN", "<NA>", "<missing>", "<undefined>", "#N/A")
_MISSING_NUMBER = re.compile(r"<?na>?|[-+]?nan|#?n/a|<missing>|none|null", re.IGNORECASE)
_INFINITY = re.compile(r"\+?(inf|infinity|∞)", re.IGNORECASE)
# Other units that a column may have: ours, and a factor and then a term that lead to it.
_CONVERSIONS = {
    "km": ("m", 1e3, 0.0),
    "mw": ("w", 1e-3, 0.0),
    "kw": ("w", 1e3, 0.0),
    "dbw": ("dbm", 1.0, 30.0),
}

Cell = str | float


class Quoted(str):
    """Text that was in quotes, which is how R tells the word NA from a gap."""


class Record(NamedTuple):
    line: int
    cells: Sequence[Cell]


class Sheet(NamedTuple):
    header: Record
    records: Iterable[Record]
    delimiter: str = ""  # of a CSV file


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, Cell]  # by column, in our units and without the empty ones
    gaps: dict[str, Cell]  # by column: the words, such as NA, that were taken for empty cells


@dataclass(frozen=True)
class Columns:
    """Headings match in any letter case and punctuation, so that `X (m)` is `x_m`."""

    required: Collection[str]
    numbers: Collection[str]
    words: Collection[str]
    refusal: Callable[[str], str | None]  # why a column that people often bring cannot be used
    first: str = ""  # what a first column with no heading may be, if it is not an index

    def header_among(self, records: Iterable[Record]) -> Record | None:
        for record in records:
            if {self.meaning(cell)[0] for cell in record.cells} >= set(self.required):
                return record
        return None

    def no_header(self, records: Iterable[Record], how: str = "") -> str:
        keys = {_key(cell): str(cell) for record in records for cell in record.cells}
        quantities = {split_unit(column)[0] for column in self.required}
        near = [key for key in keys if split_unit(key)[0] in quantities]
        clue = f"; found only {', '.join(keys[key] for key in near)}" if near else ""
        reasons = [key_advice(key, self.required) for key in near if key not in self.required]
        reasons += map(self.refusal, () if near else keys)
        reason = next((f": {reason}" for reason in reasons if reason and "?" not in reason), "")
        return spelled_out(
            f"no line names the columns {' and '.join(self.required)}{how}{clue}{reason}"
        )

    def unread(self, headings: Mapping[int, Cell]) -> set[int]:
        """The columns, counted from 1, that hold only notes or an index."""
        keys = {1: ""} | {column: _key(heading) for column, heading in headings.items()}
        is_index = keys[1] in _INDEX_HEADINGS and (keys[1] != "" or self.first in keys.values())
        return {n for n, key in keys.items() if key in _IGNORED or (n == 1 and is_index)}

    def meaning(self, heading: Cell) -> tuple[str, float, float]:
        """The column, and the factor and the term that lead to its unit."""
        quantity, unit = split_unit(_key(heading))
        ours, factor, term = _CONVERSIONS.get(unit, ("", 1.0, 0.0))
        if f"{quantity}_{ours}" in self.numbers:
            return f"{quantity}_{ours}", factor, term
        return _key(heading), 1.0, 0.0


def read_rows(sheet: Sheet, columns: Columns, max_rows: int) -> list[Row]:
    names = _column_names(sheet.header, columns)
    rows: list[Row] = []
    for record in _under_header(sheet):
        cells = _by_column(record, names, sheet.delimiter)
        gaps = {key: cell for key, cell in cells.items() if _is_gap(key, cell, columns)}
        filled = {key: cell for key, cell in cells.items() if key not in gaps}
        if filled.keys() - {UNNAMED} or cells.keys() == {UNNAMED}:
            if len(rows) == max_rows:
                raise InputError(f"has more than {max_rows} rows")
            rows.append(Row(record.line, filled, gaps))
    if not rows:
        raise InputError(f"has no rows under its header on line {sheet.header.line}")
    _read_numbers(rows, columns.numbers, sheet.delimiter)
    for column, factor, term in map(columns.meaning, sheet.header.cells):
        for row in rows:
            if column in columns.numbers and column in row.cells:
                row.cells[column] = float(row.cells[column]) * factor + term
    return rows


def _key(heading: Cell) -> str:
    return "_".join(re.findall(r"[^\W_]+", str(heading).lower())).replace("bit_s_hz", "bps_hz")


def _under_header(sheet: Sheet) -> Iterator[Record]:
    header = [_key(cell) for cell in sheet.header.cells]
    for record in sheet.records:
        filled = [place for place, cell in enumerate(record.cells) if cell != ""]
        is_comment = filled == [0] and str(record.cells[0]).startswith("#")
        is_header = [_key(cell) for cell in record.cells] == header
        if record.line > sheet.header.line and filled and not (is_comment or is_header):
            yield record


def _column_names(header: Record, columns: Columns) -> list[str]:
    names, known = [columns.meaning(cell)[0] for cell in header.cells], [*columns.numbers]
    known += columns.words
    for place, (heading, name) in enumerate(zip(header.cells, names, strict=True)):
        if name in known and names.count(name) > 1:
            raise InputError(f"line {header.line}: there are two columns {name}; keep one")
        if place == 0 and name in _INDEX_HEADINGS:
            names[0] = UNNAMED
        elif name and name not in (*known, *_IGNORED):
            advice = columns.refusal(name) or key_advice(name, known)
            advice = advice or f"the columns are {', '.join(known)}, and notes for anything else"
            shown = spelled_out(str(heading)[:40])
            raise InputError(f"line {header.line}: unknown column {shown}; {advice}")
    return names


def _by_column(record: Record, names: list[str], delimiter: str) -> dict[str, Cell]:
    line, cells = record
    padded = names + [""] * (len(cells) - len(names))
    filled = [(name, cell) for name, cell in zip(padded, cells, strict=False) if cell != ""]
    # Even an empty cell too many may be the trace of a number split at its decimal comma.
    is_split = delimiter == "," and len(cells) > len(names) and _has_split_number(cells)
    if is_split or not all(name for name, _ in filled):
        hint = "; with decimal commas, put semicolons between cells" if delimiter == "," else ""
        raise InputError(f"line {line} has more cells than the header has names{hint}")
    return {name: cell for name, cell in filled if name not in _IGNORED}


def _has_split_number(cells: Sequence[Cell]) -> bool:
    text = ",".join(map(str, cells))
    return re.search(r"(^|,)[-+]?\d+,\d+([eE][-+]?\d+)?(,|$)", text) is not None


def _is_gap(column: str, cell: Cell, columns: Columns) -> bool:
    if column in columns.numbers:
        return isinstance(cell, str) and _MISSING_NUMBER.fullmatch(cell) is not None
    return cell in _MISSING and not isinstance(cell, Quoted)


def _read_numbers(rows: list[Row], numbers: Collection[str], delimiter: str) -> None:
    """Makes each cell a number or a word, as its column is."""
    numerals = []
    for row in rows:
        for column, cell in row.cells.items():
            if column not in numbers:
                row.cells[column] = str(cell) if isinstance(cell, str) else f"{cell:.15g}"
            elif isinstance(cell, str) and _INFINITY.fullmatch(cell):
                row.cells[column] = math.inf
            elif isinstance(cell, str):
                numerals.append((row, Numeral(row.line, column, cell)))
    mark = decimal_mark([numeral for _, numeral in numerals], delimiter)
    for row, numeral in numerals:
        row.cells[numeral.column] = numeral.value(mark)
