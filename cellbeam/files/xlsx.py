"""The records of an Excel workbook's sheet."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from cellbeam import limits
from cellbeam.errors import InputError, listed, printable
from cellbeam.files.tables import MAX_ROWS_ABOVE_HEADER, Cell, Columns, Record, Sheet
from cellbeam.files.variables import DAMAGE, damage_report

_MAX_UNPACKED_BYTES = 64 * 1024**2
_MAX_RECORDS = 2 * (limits.MAX_USERS + limits.MAX_BASE_STATIONS)
_ZIP_MARK, _OLD_OFFICE_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AS = "save it as .xlsx or CSV"


def is_workbook(path: Path) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        start = file.read(len(_ZIP_MARK))
    if start == _OLD_OFFICE_MARK:
        raise InputError(f"is an .xls workbook, or has a password; {_SAVE_AS}, with none")
    return start == _ZIP_MARK


def xlsx_sheet(path: Path, columns: Columns, sheet_name: str | None) -> tuple[str, Sheet]:
    """The sheet of that name, or else the only visible one with the required columns."""
    from openpyxl import load_workbook

    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            _check_archive(archive)
            with (
                closing(load_workbook(file, read_only=True, data_only=True)) as values,
                closing(load_workbook(file, read_only=True)) as formulas,
            ):
                sheet, header = _chosen(values.worksheets, columns, sheet_name)
                merged = _merged_downward(archive.read(sheet._worksheet_path))
                records = _checked(sheet, formulas[sheet.title], header, merged)
                return sheet.title, Sheet(header, list(islice(records, _MAX_RECORDS)))
    except InputError:
        raise
    except (*DAMAGE, AttributeError) as error:
        raise InputError(damage_report(error)) from None


def _check_archive(archive: zipfile.ZipFile) -> None:
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"is an archive, such as .ods or .numbers, but no workbook; {_SAVE_AS}")
    if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
        raise InputError(f"unpacks to more than {_MAX_UNPACKED_BYTES >> 20} MiB")


def _chosen(sheets: list[Any], columns: Columns, name: str | None) -> tuple[Any, Record]:
    titles = printable(listed([sheet.title for sheet in sheets]))
    if name is not None:
        sheets = [sheet for sheet in sheets if sheet.title == name]
        if not sheets:
            raise InputError(f"has no sheet {printable(name)}; it has {titles}")
    found, seen = [], []
    for sheet in sheets:
        if name is not None or sheet.sheet_state == "visible":
            rows = enumerate(islice(_rows(sheet), MAX_ROWS_ABOVE_HEADER), start=1)
            top = [Record(line, [_cell(value) for value in row]) for line, row in rows]
            if header := columns.header_among(top):
                found.append((sheet, header))
            seen += top
    if not found:
        raise InputError(columns.no_header(seen))
    if len(found) > 1:
        titles = printable(listed([sheet.title for sheet, _ in found]))
        raise InputError(f"has positions on several sheets ({titles}); name one as positions_sheet")
    return found[0]


def _rows(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # some programs declare a wrong extent
    rows: Iterator[tuple[object, ...]] = sheet.iter_rows(values_only=True)
    return rows


def _merged_downward(xml: bytes) -> dict[tuple[int, int], int]:
    """The last row of each merged range, by its first row and column. openpyxl skips them here."""
    from openpyxl.utils import range_boundaries

    ranges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml)
    corners = (range_boundaries(text.decode()) for text in ranges)
    return {(top, left - 1): bottom for left, top, _, bottom in corners}


def _checked(
    values: Any, formulas: Any, header: Record, merged: dict[tuple[int, int], int]
) -> Iterator[Record]:
    spanning: dict[int, tuple[int, Cell]] = {}  # by column: down to which row, and what
    values.reset_dimensions()
    for line, (row, typed) in enumerate(zip(values.iter_rows(), _rows(formulas), strict=True), 1):
        cells = [_cell(cell.value) for cell in row]
        if line <= header.line or not any(value is not None for value in typed):
            continue
        cells += [""] * (len(header.cells) - len(cells))
        for column, (cell, formula) in enumerate(zip(row, typed, strict=True)):
            # A formula that gave empty text has the type of text.
            if formula is not None and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{printable(values.title)}!{cell.coordinate} is a formula with no value "
                    "stored; open the workbook in a spreadsheet and save it"
                )
            if (line, column) in merged:
                spanning[column] = merged[line, column], cells[column]
        for column, (last_line, value) in spanning.items():
            if line <= last_line and column < len(cells):
                cells[column] = value
        yield Record(line, cells)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m-%d}"
    return "" if value is None else str(value).strip()
