"""The records of a CSV file, however a spreadsheet saved it."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from cellbeam.errors import InputError
from cellbeam.files.tables import MAX_ROWS_ABOVE_HEADER, Columns, Quoted, Record, Sheet

_DELIMITERS = ",;\t|"


def csv_sheet(text: str, columns: Columns) -> Sheet:
    """Split at whichever delimiter gives a line with the required columns."""
    seen: list[Record] = []
    for delimiter in _DELIMITERS:
        top = list(islice(_records(text, delimiter, strict=False), MAX_ROWS_ABOVE_HEADER))
        if header := columns.header_among(top):
            return Sheet(header, _records(text, delimiter), delimiter)
        seen += top
    raise InputError(columns.no_header(seen, ", apart by commas, semicolons or tabs"))


def is_table_with(text: str, columns: Columns) -> bool:
    try:
        csv_sheet(text, columns)
    except InputError:
        return False
    return True


def _records(text: str, delimiter: str, strict: bool = True) -> Iterator[Record]:
    lines = io.StringIO(text.rstrip("\x1a")).readlines()  # DOS ends a file with this character
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    field = re.compile(rf' *((?:"[^"]*")*)[^{delimiter}]*[{delimiter}]?')  # gives its quoted part
    line = 1
    try:
        for cells in reader:
            quoted = field.findall("".join(lines[line - 1 : reader.line_num]))
            texts = (cell.strip().strip("\u200b\ufeff") for cell in cells)
            yield Record(line, [Quoted(t) if q else t for t, q in zip(texts, quoted, strict=False)])
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"line {line}: a quote is out of place ({error})") from None
