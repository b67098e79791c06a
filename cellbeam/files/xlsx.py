"""The records of an Excel workbook's sheet."""

import json
import logging
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

from cellbeam.errors import InputError, listed, printable
from cellbeam.files.tables import MAX_ROWS_ABOVE_HEADER, Cell, Columns, Record, Sheet
from cellbeam.files.variables import DAMAGE, damage_report

if TYPE_CHECKING:  # openpyxl is slow to import
    from cellbeam.files.xlsx_cells import Line

_MAX_UNPACKED_BYTES = 64 * 1024**2
_ZIP_MARK, _OLD_OFFICE_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AS = "save it as .xlsx or CSV"
_RECALCULATE = (
    "open the workbook in a spreadsheet, recalculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in "
    "LibreOffice) and save it, or write numbers in place of the formulas"
)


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

    from cellbeam.files.xlsx_cells import SheetCells

    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            _check_archive(archive)
            with closing(load_workbook(file, read_only=True, keep_links=False)) as book:
                sheet, header_line = _chosen(book.worksheets, columns, sheet_name)
                cells = SheetCells(sheet)
                lines = [line for line in cells.lines() if line[0] >= header_line]
            is_stale = _awaits_calculation(archive)
        header, *records = _records(sheet.title, lines, cells.merged_downward())
        _check_formulas(sheet.title, lines, columns, is_stale)
        return sheet.title, Sheet(header, records)
    except InputError:
        raise
    except (*DAMAGE, AttributeError) as error:
        raise InputError(damage_report(error)) from None


def _check_archive(archive: zipfile.ZipFile) -> None:
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"is an archive, such as .ods or .numbers, but no workbook; {_SAVE_AS}")
    if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
        raise InputError(f"unpacks to more than {_MAX_UNPACKED_BYTES >> 20} MiB")


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Programs that write formulas but cannot work them out ask the next to open it to do so."""
    calculation = ElementTree.fromstring(archive.read("xl/workbook.xml")).find("{*}calcPr")
    flags = {} if calculation is None else calculation.attrib
    return flags.get("fullCalcOnLoad") in ("1", "true") or flags.get("calcOnSave") in ("0", "false")


def _chosen(sheets: list[Any], columns: Columns, name: str | None) -> tuple[Any, int]:
    """With the line of its header."""
    from cellbeam.files.xlsx_cells import SheetCells

    titles = printable(listed([sheet.title for sheet in sheets]))
    if name is not None:
        sheets = [sheet for sheet in sheets if sheet.title == name]
        if not sheets:
            raise InputError(f"has no sheet {printable(name)}; it has {titles}")
    found, seen = {}, []
    for sheet in sheets:
        top = [
            Record(line, [cell.value or "" for cell in cells.values()])
            for line, cells in islice(SheetCells(sheet).lines(), MAX_ROWS_ABOVE_HEADER)
        ]
        if header := columns.header_among(top):
            found[sheet] = header.line
        seen += top
    if not found:
        raise InputError(columns.no_header(seen))
    shown = [sheet for sheet in found if name is not None or sheet.sheet_state == "visible"]
    if len(shown) == 1:
        return shown[0], found[shown[0]]
    titles = printable(listed([sheet.title for sheet in shown or found]))
    if shown:
        raise InputError(f"has positions on several sheets ({titles}); name one as positions_sheet")
    setting = printable(json.dumps(next(iter(found)).title, ensure_ascii=False))
    raise InputError(
        f"has positions only on a hidden sheet ({titles}); unhide it, or choose it in the "
        f"scenario with positions_sheet = {setting}"
    )


def _check_formulas(title: str, lines: list["Line"], columns: Columns, is_stale: bool) -> None:
    """A stale workbook holds 0 for each result that its writer was not given."""
    (_, header), *rows = lines
    unread = columns.unread({column: cell.value or "" for column, cell in header.items()})
    formulas = [
        (line, column, cell.value)
        for line, cells in rows
        for column, cell in cells.items()
        if cell.formula is not None and column not in unread
    ]
    with_results = {column for _, column, value in formulas if value}
    doubtful = []
    for line, column, value in formulas:
        if value is None or (is_stale and column not in with_results):
            cause = "with no value stored" if value is None else "that was never calculated"
            raise InputError(f"{_place(title, line, column)} is a formula {cause}; {_RECALCULATE}")
        # LibreOffice saves such zeros again as they are, and drops the request.
        if value == 0 and (is_stale or (len(formulas) > 1 and not with_results)):
            doubtful.append(_place(title, line, column))
    if doubtful:
        logging.getLogger("cellbeam").warning(
            "warning: %s: the formula's stored 0 is used, but may never have been calculated; "
            "if 0 is wrong, %s",
            listed(doubtful, most=4),
            _RECALCULATE,
        )


def _records(
    title: str, lines: list["Line"], merged: dict[tuple[int, int], int]
) -> Iterator[Record]:
    """The header's columns, and the first, which needs no heading."""
    header_line, header = lines[0]
    kept = {1, *(column for column, cell in header.items() if cell.value)}
    spanning: dict[int, tuple[int, Cell]] = {}  # by column: down to which row, and what
    for line, filled in lines:
        for column, (value, _) in filled.items():
            if column not in kept and value != "":
                raise InputError(
                    f"{_place(title, line, column)} is in a column with no heading on line "
                    f"{header_line}; name the column, as notes if it is not to be read"
                )
            if (line, column) in merged and line > header_line and value is not None:
                spanning[column] = merged[line, column], value
        cells = {column: cell.value for column, cell in filled.items() if cell.value is not None}
        cells |= {column: value for column, (last, value) in spanning.items() if line <= last}
        yield Record(line, [cells.get(column, "") for column in sorted(kept)])


def _place(title: str, line: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{printable(title)}!{get_column_letter(column)}{line}"
