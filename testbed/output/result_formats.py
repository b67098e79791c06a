"""A result's JSON object in each file format. docs/channels.md describes them."""

import csv
import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any

import numpy as np

from cellbeam.errors import printable
from cellbeam.files.variables import Array
from cellbeam.result import LimitUse

Report = Mapping[str, Any]

# Keys that hold the numbers of base stations, users or limits, which MATLAB counts from 1.
_INDEX_KEY = re.compile(r".*_bs|.*_users|bs|number")
_MAX_EXACT_INTEGER = 2**53  # in a double


def _write_json(report: Report, file: IO[bytes]) -> None:
    file.write(f"{json.dumps(report, allow_nan=False)}\n".encode())


def _write_csv(report: Report, file: IO[bytes]) -> None:
    """One row for each user, with the run's own values repeated, so that files can be joined."""
    shared = _flattened({key: report[key] for key in report if key not in ("users", "limits")})
    rows = []
    for number, user in enumerate(report["users"]):
        row: dict[str, Any] = {"user": number}
        for key, value in _flattened(user).items():
            is_list = isinstance(value, list)
            row |= {f"{key}_{n}": item for n, item in enumerate(value)} if is_list else {key: value}
        rows.append(row | shared)
    for limit in report.get("limits", ()) if rows else ():  # once: there may be thousands
        name = f"limits.{LimitUse(**limit).label.replace(' ', '_')}"
        rows[0] |= {f"{name}.{key}": limit[key] for key in ("bound_w", "use_w", "price")}
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: spreadsheet_cell(value) for key, value in row.items()} for row in rows)
    # Without the mark Excel garbles accents, and with it some plain readers spoil the first name.
    file.write(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))


def spreadsheet_cell(value: object) -> object:
    if isinstance(value, bool | list):
        return json.dumps(value)
    if not isinstance(value, str):
        return value
    # An apostrophe keeps a spreadsheet from reading a formula, a number or a date. Some locales
    # start a new cell at each semicolon.
    text = re.sub(r';(?=[\s"]*[-=+@])', ";'", printable(value))
    return text if text[:1].isalpha() and text.lower() not in ("true", "false") else f"'{text}"


def _write_npz(report: Report, file: IO[bytes]) -> None:
    arrays: dict[str, Any] = _flattened(_arrays(report))
    np.savez(file, **arrays)


def _write_mat(report: Report, file: IO[bytes]) -> None:
    from scipy.io import savemat

    savemat(file, _for_matlab(_arrays(report)), oned_as="column", long_field_names=True)


def _for_matlab(arrays: Mapping[str, Any]) -> dict[str, Any]:
    converted = {}
    for key, array in arrays.items():
        if isinstance(array, Mapping):
            array = _for_matlab(array)
        elif array.dtype.kind in "if":
            # MATLAB rounds any arithmetic that involves an integer type.
            array = array.astype(np.float64) + (1 if _INDEX_KEY.fullmatch(key) else 0)
        elif array.dtype.kind == "U" and array.ndim:
            array = array.astype(object)  # a cell array, where a char matrix would be padded
        converted[key] = array
    return converted


def _arrays(report: Report) -> dict[str, Any]:
    """The users' values become columns, and their beams one complex matrix."""
    users = report["users"]
    limits = {"limits": _columns(report["limits"])} if "limits" in report else {}
    arrays: dict[str, Any] = _as_arrays({**report, **_columns(users), **limits, "users": {}})
    del arrays["users"]
    if users:
        arrays["beams"] = arrays["beam_re"] + 1j * arrays["beam_im"]
    return arrays


def _columns(rows: Sequence[Report]) -> dict[str, list[Any]]:
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys}


def _as_arrays(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_arrays(item) for key, item in value.items()}
    if isinstance(value, int) and abs(value) > _MAX_EXACT_INTEGER:
        return np.array(str(value))  # a seed is of no use unless it is exact
    if isinstance(value, list) and not value:
        return np.zeros(0, dtype=np.int64)
    try:
        array: Array = np.array(value)
        return array.astype(np.float64) if array.dtype.hasobject else array  # None becomes NaN
    except (TypeError, ValueError):
        return np.array(json.dumps(value))  # any other array would have to be pickled


def _flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        flat |= _flattened(value, f"{prefix}{key}.") if is_table else {f"{prefix}{key}": value}
    return flat


WRITERS: dict[str, Callable[[Report, IO[bytes]], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".mat": _write_mat,
}
