"""Tables in CSV files, read however a spreadsheet saved them."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import closest

_DELIMITERS = ",;\t|"
_MAX_ROWS_ABOVE_HEADER = 100
_IGNORED = ("notes", "note", "comments", "comment", "remarks", "remark", "description")

_PLAIN = r"[-+]?(\d+{mark}?\d*|{mark}\d+)([eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+({mark}\d*)?"
_NUMBER_WITH_MARK = {
    mark: re.compile(f"{_PLAIN}|{_GROUPED}".format(mark=re.escape(mark), other=other), re.ASCII)
    for mark, other in (".,", ",.")
}
# Of a file whose numbers do not tell. Tabs and bars are used with either.
_USUAL_MARKS = {",": ".", ";": ","}


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str | float]  # by column, without the empty ones


def read_rows(
    text: str,
    required: Collection[str],
    numbers: Collection[str],
    words: Collection[str],
    max_rows: int,
) -> list[Row]:
    """The rows under the first line that names the `required` columns.

    A header is matched in any letter case and punctuation, so that `X (m)` is `x_m`.
    """
    delimiter, header_line, header = _find_header(text, required)
    columns = _columns(header, header_line, (*numbers, *words))
    rows: list[tuple[int, dict[str, str]]] = []
    for line, cells in _records(text, delimiter):
        is_repeated_header = [_key(cell) for cell in cells] == [_key(cell) for cell in header]
        if line <= header_line or not any(cells) or is_repeated_header or _is_comment(cells):
            continue
        if len(rows) == max_rows:
            raise InputError(f"has more than {max_rows} rows")
        rows.append((line, _by_column(cells, columns, line, delimiter)))
    if not rows:
        raise InputError(f"has no rows under its header on line {header_line}")
    numerals = [
        _Numeral(line, column, cell)
        for line, cells in rows
        for column, cell in cells.items()
        if column in numbers
    ]
    mark = _decimal_mark(numerals, delimiter)
    values = {(numeral.line, numeral.column): numeral.value(mark) for numeral in numerals}
    return [
        Row(line, {column: values.get((line, column), cell) for column, cell in cells.items()})
        for line, cells in rows
    ]


def is_table_with(text: str, required: Collection[str]) -> bool:
    try:
        _find_header(text, required)
    except InputError:
        return False
    return True


def _records(text: str, delimiter: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it starts."""
    lines = io.StringIO(text.rstrip("\x1a"))  # DOS ends a file with this character
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip().strip("\u200b\ufeff") for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"line {line}: a quote is out of place ({error})") from None


def _key(heading: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", heading.lower()))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _find_header(text: str, required: Collection[str]) -> tuple[str, int, list[str]]:
    seen: list[str] = []
    for delimiter in _DELIMITERS:
        for line, cells in islice(_records(text, delimiter, False), _MAX_ROWS_ABOVE_HEADER):
            if {_key(cell) for cell in cells} >= set(required):
                return delimiter, line, cells
            seen += cells
    near = [cell for cell in seen if len(cell) < 12 and closest(_key(cell), required, 0.7)]
    clue = f"; found only {', '.join(dict.fromkeys(near))}" if near else ""
    raise InputError(
        printable(
            f"no line names the columns {' and '.join(required)}, "
            f"apart by commas, semicolons or tabs{clue}"
        )
    )


def _columns(header: list[str], line: int, known: Collection[str]) -> list[str]:
    columns = [_key(heading) for heading in header]
    for heading, column in zip(header, columns, strict=True):
        if column in known and columns.count(column) > 1:
            raise InputError(f"line {line}: there are two columns {column}; keep one")
        if column and column not in (*known, *_IGNORED):
            match = closest(column, known)
            advice = f"did you mean {match}?" if match else f"the columns are {', '.join(known)}"
            raise InputError(
                f"line {line}: unknown column {printable(heading[:40])}; {advice}"
                f"{'' if match else ', and notes for anything else'}"
            )
    # pandas and R write the rows' numbers first, under no heading.
    return [columns[0] or _IGNORED[0], *columns[1:]]


def _by_column(cells: list[str], columns: list[str], line: int, delimiter: str) -> dict[str, str]:
    padded = columns + [""] * (len(cells) - len(columns))
    filled = [(column, cell) for column, cell in zip(padded, cells, strict=False) if cell]
    # Even an empty cell too many may be the trace of a number split at its decimal comma.
    is_split = delimiter == "," and len(cells) > len(columns) and _has_split_number(cells)
    if is_split or not all(column for column, _ in filled):
        hint = "; with decimal commas, put semicolons between cells" if delimiter == "," else ""
        raise InputError(f"line {line} has more cells than the header has names{hint}")
    return {column: cell for column, cell in filled if column not in _IGNORED}


def _has_split_number(cells: list[str]) -> bool:
    return re.search(r"(^|,)[-+]?\d+,\d+([eE][-+]?\d+)?(,|$)", ",".join(cells)) is not None


@dataclass(frozen=True)
class _Numeral:
    line: int
    column: str
    text: str

    def __str__(self) -> str:
        return f'line {self.line}, {self.column}: "{printable(self.text[:40])}"'

    @property
    def readings(self) -> dict[str, float]:
        """What it means with each decimal mark that it could have been written with."""
        text = re.sub(r"\s", " ", self.text).replace("−", "-")
        return {
            mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
            for mark, pattern in _NUMBER_WITH_MARK.items()
            if pattern.fullmatch(text)
        }

    def value(self, mark: str) -> float:
        return self.readings[mark]


def _decimal_mark(numerals: list[_Numeral], delimiter: str) -> str:
    """One for the whole file, since 1.200 alone may be a thousand times 1,200."""
    proofs: dict[str, _Numeral] = {}
    doubtful = []
    for numeral in numerals:
        readings = numeral.readings
        if not readings:
            raise InputError(f"{numeral} is not a number")
        if len(readings) == 1:
            proofs.setdefault(next(iter(readings)), numeral)
        elif len(set(readings.values())) > 1:
            doubtful.append(numeral)
    if len(proofs) > 1:
        point, comma = proofs["."], proofs[","]
        raise InputError(f"{point} has a decimal point, but {comma} a decimal comma; use one kind")
    if proofs:
        return next(iter(proofs))
    mark = _USUAL_MARKS.get(delimiter)
    for numeral in doubtful:
        if mark is None or mark not in numeral.text:
            small, large = sorted(numeral.readings.values(), key=abs)
            raise InputError(
                f"{numeral} could be {small:g} or {large:g}; "
                "write it with no thousands separator, or with a fourth decimal"
            )
    return mark or "."
