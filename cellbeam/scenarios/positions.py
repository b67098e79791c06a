"""Base stations and users from a CSV file or a workbook. docs/scenarios.md has the columns."""

import logging
import math
import re
from collections import Counter
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

from cellbeam import limits
from cellbeam.errors import InputError, printable
from cellbeam.files.csv import csv_sheet
from cellbeam.files.tables import UNNAMED, Cell, Columns, Row, read_rows
from cellbeam.files.text import read_text
from cellbeam.files.validation import closest, naming, validate
from cellbeam.files.xlsx import is_workbook, xlsx_sheet
from cellbeam.scenarios.schema import BaseStation, User

_WORDS = ("kind", "name", "id", "serving_bs")
_NUMBERS = tuple(
    key
    for key in User.model_fields | BaseStation.model_fields
    if key not in (*_WORDS, "allowed_bs")
)
_KINDS = {"bs": "bs", "base station": "bs", "user": "user", "ue": "user"}
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|average|mean)\W*", re.IGNORECASE)
_REFUSALS = {
    r"(z|h|alt|elev|altitude|elevation)(_[a-z]{1,2})?|(.*_)?height(_.*)?": (
        "the channel model is flat, so it cannot use heights; remove the column, or call it notes"
    ),
    r"(lat|latitude|lon|long|lng|longitude)(_deg)?": (
        "latitude and longitude must be projected to metres first, as x_m and y_m"
    ),
    r"(speed|velocity|v[xy]?)(_.*)?": (
        "a user moves by an [[event]] in the scenario, with speed_mps, which is km/h over 3.6; "
        "remove the column, or call it notes"
    ),
}


def _refusal(column: str) -> str | None:
    return next((why for names, why in _REFUSALS.items() if re.fullmatch(names, column)), None)


COLUMNS = Columns(("x_m", "y_m"), _NUMBERS, _WORDS, _refusal, first="kind")


def read_positions(
    path: Path, other_bs_count: int, sheet_name: str | None = None
) -> tuple[list[BaseStation], list[User]]:
    """`other_bs_count` is how many base stations the scenario places itself."""
    with naming(path):
        in_workbook = is_workbook(path)
    text = "" if in_workbook else read_text(path)
    with naming(path), ExitStack() as places:
        if in_workbook:
            title, sheet = xlsx_sheet(path, COLUMNS, sheet_name)
            places.enter_context(naming(f"sheet {title}"))
        elif sheet_name is not None:
            raise InputError("is not a workbook, so it has no sheets; remove positions_sheet")
        else:
            sheet = csv_sheet(text, COLUMNS)
        rows = read_rows(sheet, COLUMNS, limits.MAX_POSITIONS)
        return _nodes(_with_first_column_named(rows), other_bs_count)


def _with_first_column_named(rows: list[Row]) -> list[Row]:
    """Takes an unnamed first column as `kind` if any cell is one, and else drops it as an index."""
    cells = [str(row.cells.pop(UNNAMED, "")) for row in rows]
    if not any("kind" in row.cells for row in rows) and any(c.lower() in _KINDS for c in cells):
        for row, cell in zip(rows, cells, strict=True):
            row.cells["kind"] = cell
    return [row for row in rows if row.cells]


def _nodes(rows: list[Row], other_bs_count: int) -> tuple[list[BaseStation], list[User]]:
    has_kinds = any("kind" in row.cells for row in rows)
    kinds = [_kind(row) if has_kinds else "user" for row in rows]
    bs_rows = [row for row, kind in zip(rows, kinds, strict=True) if kind == "bs"]
    user_rows = [row for row, kind in zip(rows, kinds, strict=True) if kind == "user"]
    if bs_rows and other_bs_count:
        raise InputError(
            f"line {bs_rows[0].line} places a BS, and so does the scenario; keep one of them"
        )
    if not (bs_rows or other_bs_count):
        raise InputError("no base stations; add rows of kind bs, or [layout] to the scenario")
    _restore_names(bs_rows, user_rows)
    bs_names = _numbers_by(bs_rows, "id") | _numbers_by(bs_rows, "name")
    for row in user_rows:
        if "id" in row.cells:
            row.cells.setdefault("name", row.cells["id"])
    _numbers_by(user_rows, "name")
    users = [_user(row, bs_names, len(bs_rows) or other_bs_count) for row in user_rows]
    if not has_kinds and len(users) > 2:
        _check_last_is_no_total(users, user_rows[-1].line)
    return [_base_station(row) for row in bs_rows], users


def _check_last_is_no_total(users: list[User], line: int) -> None:
    """With no column of kinds, a spreadsheet's row of totals would be one more user."""
    *others, last = users
    sums_m = math.fsum(user.x_m for user in others), math.fsum(user.y_m for user in others)

    def is_at(share: float) -> bool:
        return math.dist((last.x_m, last.y_m), [share * sum_m for sum_m in sums_m]) < 0.01

    if _TOTAL.fullmatch(last.name or "") and (is_at(1) or is_at(1 / len(others))):
        raise InputError(
            f"line {line}: {printable(last.name or '')} sums up the rows above it; "
            "remove it, or rename it if it is a user"
        )
    # The last corner of a grid may be a sum too.
    if is_at(1) and len(others) > 2 and all(user.x_m != last.x_m for user in others):
        logging.getLogger("cellbeam").warning(
            "warning: the user on line %d stands at the sum of the positions above it; "
            "if that is a row of totals, remove it",
            line,
        )


def _restore_names(bs_rows: list[Row], user_rows: list[Row]) -> None:
    """NA may be a name: a program that writes gaps so also puts it in each BS's `serving_bs`."""
    fillers = {row.gaps.get("serving_bs") for row in bs_rows}
    for column in ("name", "id"):
        _restore_unique(bs_rows, column, fillers)
    bs_names = {row.cells.get(column) for row in bs_rows for column in ("name", "id")}
    for row in user_rows:
        if (word := row.gaps.get("serving_bs")) and word in bs_names and word not in fillers:
            row.cells["serving_bs"] = row.gaps.pop("serving_bs")
    rows = (*bs_rows, *user_rows)
    fillers = {word for row in rows for column, word in row.gaps.items() if column != "name"}
    fillers |= {word for row in rows for word in row.gaps.values() if not str(word).isalpha()}
    _restore_unique(user_rows, "name", fillers)


def _restore_unique(rows: list[Row], column: str, fillers: Collection[Cell | None]) -> None:
    counts = Counter((row.cells | row.gaps).get(column) for row in rows)
    for row in rows:
        if (word := row.gaps.get(column)) and counts[word] == 1 and word not in fillers:
            row.cells[column] = row.gaps.pop(column)


def _kind(row: Row) -> str:
    given = str(row.cells.get("kind", ""))
    if given.lower() not in _KINDS:
        raise InputError(f'line {row.line}: kind: must be bs or user, not "{printable(given)}"')
    return _KINDS[given.lower()]


def _numbers_by(rows: list[Row], column: str) -> dict[str, int]:
    numbers: dict[str, int] = {}
    for number, row in enumerate(rows):
        name = str(row.cells.get(column, ""))
        if name and numbers.setdefault(name, number) != number:
            raise InputError(
                f'line {row.line}: {column}: "{printable(name)}" is already on line '
                f"{rows[numbers[name]].line}"
            )
    return numbers


def _fields(row: Row, model_class: type[BaseStation | User], owner: str) -> dict[str, object]:
    for column in row.cells:
        if column not in (*model_class.model_fields, "kind", "name", "id"):
            raise InputError(f"line {row.line}: {column}: must be empty for {owner}")
    return {key: value for key, value in row.cells.items() if key in model_class.model_fields}


def _base_station(row: Row) -> BaseStation:
    return validate(BaseStation, _fields(row, BaseStation, "a BS"), f"line {row.line}")


def _user(row: Row, bs_names: dict[str, int], bs_count: int) -> User:
    fields = _fields(row, User, "a user")
    if "serving_bs" in fields:
        with naming(f"line {row.line}: serving_bs"):
            fields["serving_bs"] = _bs_number(str(fields["serving_bs"]), bs_names, bs_count)
    return validate(User, fields, f"line {row.line}")


def _bs_number(given: str, bs_names: dict[str, int], bs_count: int) -> int:
    # pandas writes whole numbers with a decimal if their column has gaps.
    whole = re.fullmatch(r"([0-9]{1,9})([.,]0*)?", given)
    for name in (given, whole[1] if whole else given):
        if name in bs_names:
            return bs_names[name]
    # Where names are numbers, a number that is not a name has no one meaning.
    by_number = not any(name.isdigit() for name in bs_names)
    if whole and by_number and int(whole[1]) < bs_count:
        return int(whole[1])
    advice = f"they are numbered from 0 to {bs_count - 1}" if by_number else "give one's name"
    if not whole and (match := closest(given, bs_names)):
        advice = f"did you mean {match}?"
    raise InputError(printable(f"there is no BS {given[:40]}; {advice}"))
