"""The filled cells of a worksheet, at a cost that does not depend on where they stand."""

import datetime
from collections.abc import Iterator
from typing import Any, NamedTuple

from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from cellbeam.files.tables import Cell


class Filled(NamedTuple):
    value: Cell | None  # None if a formula has none stored
    formula: str | None


Line = tuple[int, dict[int, Filled]]  # a row's number, and its cells by column; both from 1


class SheetCells(WorkSheetParser):  # type: ignore[misc]
    """openpyxl's own rows are padded to the last styled cell, and hold a value or its formula."""

    def __init__(self, sheet: Any) -> None:
        book = sheet.parent
        options = {"data_only": True, "epoch": book.epoch, "date_formats": book._date_formats}
        super().__init__(None, sheet._shared_strings, **options)
        self._open = sheet._get_source

    def lines(self) -> Iterator[Line]:
        with self._open() as self.source:
            for line, cells in self.parse():
                if filled := {column: cell for column, cell in cells if cell != ("", None)}:
                    yield line, filled

    def merged_downward(self) -> dict[tuple[int, int], int]:
        """The last row of each merged range, by its first row and column, once `lines` ends."""
        ranges = self.merged_cells.mergeCell if self.merged_cells else ()
        return {(each.min_row, each.min_col): each.max_row for each in ranges}

    def parse_cell(self, element: Any) -> tuple[int, Filled]:
        cell, formula = super().parse_cell(element), element.findtext(FORMULA_TAG)
        # A formula that gave empty text has the type of text.
        is_absent = formula is not None and cell["value"] is None and cell["data_type"] == "n"
        return cell["column"], Filled(None if is_absent else _cell(cell["value"]), formula)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m-%d}"
    return "" if value is None else str(value).strip().strip("\u200b\ufeff")
