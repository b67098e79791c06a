"""Reads the cells of a kept row, and refuses any that no run could have written."""

import re
from collections.abc import Mapping
from decimal import Decimal

from cellbeam.errors import InputError, spelled_out
from testbed.studies.running import ANSWERED, STATUSES, SUM_RATE

_NUMBER = re.compile(r"[-+]?(\d{1,30}[.,]?\d*|[.,]\d+)(e[-+]?\d{1,3})?", re.ASCII)
_COUNTS = ("users", "users_served", "backhaul_messages", "backhaul_bytes")
_POWERS = ("total_power_w", "lower_bound_w")
_LEVELS = (*_POWERS, "target_margin_db")
# Where decimals have a comma, a spreadsheet takes a point for a thousands separator, and reads
# 4.3704711998572216e-05 as 4,37E+11.
_MOST_WITH_A_COMMA = 10**6
_MARKS = {".": "a decimal point", ",": "a decimal comma"}


class CellReader:
    """One for each file, since all of a file's numbers must have the same decimal mark."""

    def __init__(self) -> None:
        self.most_digits = 0  # of any power or margin
        self._first_with: dict[str, str] = {}

    def count(self, row: Mapping[str, str], column: str) -> int:
        number = self._number(row, column)
        if not 0 <= number < 2**63 or number % 1:
            raise _wrong(row, column, "is not a whole number")
        return int(number)

    def measures(self, row: Mapping[str, str], simulated: bool, max_min: bool) -> dict[str, str]:
        """As the sweep itself writes them, with the digits that are left."""
        status = row["status"].strip().lower()
        if status not in STATUSES:
            raise _wrong(row, "status", f"is none of {', '.join(STATUSES)}")
        read = {"status": status, "reason": row["reason"]}
        needed = _needed(status, simulated, max_min)
        for column in (*_COUNTS, *_LEVELS, "elapsed_s"):
            text = row[column].strip().lower()
            if text in ("", "na") and column not in needed:
                read[column] = ""
            elif column in _COUNTS:
                read[column] = str(self.count(row, column))
            else:
                read[column] = text if text in ("inf", "-inf", "nan") else self._level(row, column)
        if SUM_RATE in row:
            is_blank = status not in ANSWERED and row[SUM_RATE].strip().lower() in ("", "na")
            read[SUM_RATE] = "" if is_blank else self._level(row, SUM_RATE)
        if status in ANSWERED and read["users_served"] != "0":
            total_w, bound_w = (float(read[column]) for column in _POWERS)
            if not total_w > 0:
                raise _wrong(row, "total_power_w", "serves nobody; has it been rounded away?")
            # Either may have been rounded to one digit.
            if status == "optimal" and not max_min and not 0.4 < bound_w / total_w < 2.5:
                raise _wrong(row, "total_power_w", f"is not optimal with a bound of {bound_w:g}")
        return read

    def _level(self, row: Mapping[str, str], column: str) -> str:
        number = self._number(row, column)
        if "," in self._first_with and abs(number) >= _MOST_WITH_A_COMMA:
            raise _wrong(row, column, "is too large; was its decimal point lost on opening?")
        if column in _LEVELS and number:
            self.most_digits = max(self.most_digits, len(number.as_tuple().digits))
        return repr(float(number))

    def _number(self, row: Mapping[str, str], column: str) -> Decimal:
        if (number := _decimal(row[column])) is None:
            raise _wrong(row, column, "is not a plain number")
        for mark, name in _MARKS.items():
            if mark in row[column] and mark not in self._first_with:
                for other, cell in self._first_with.items():
                    raise _wrong(row, column, f"has {name}, but {cell} has {_MARKS[other]}")
                self._first_with[mark] = f'the earlier "{row[column].strip()}"'
        return number


def require_value(row: Mapping[str, str], column: str, written: str) -> None:
    """A key's cell must still show its point's value, to the digits that it has."""
    text = row[column].strip()
    if text.lstrip("'").lower() != written.strip().lstrip("'").lower():
        shown, value = _decimal(text), _decimal(written)
        if shown is None or value is None or abs(shown - value) >= _last_place(shown):
            raise _wrong(row, column, f"is not {written}, the value of this row's point")


def _needed(status: str, simulated: bool, max_min: bool) -> list[str]:
    if status == "failed":
        return []
    needed = ["users", "users_served"]
    if simulated:
        needed += ["elapsed_s", "backhaul_messages", "backhaul_bytes"]
    if status in ANSWERED:
        needed += _LEVELS if max_min and not simulated else _POWERS
    return needed


def _decimal(text: str) -> Decimal | None:
    text = text.strip().lower().replace("−", "-")
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def _last_place(number: Decimal) -> Decimal:
    return Decimal(1).scaleb(int(number.as_tuple().exponent))


def _wrong(row: Mapping[str, str], column: str, cause: str) -> InputError:
    return InputError(spelled_out(f'{column}: "{row[column][:40]}" {cause}'))
