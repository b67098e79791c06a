"""Beams and powers from a file: a result in any of its formats, or plain arrays."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cellbeam import limits, values
from cellbeam.errors import InputError, listed, printable
from cellbeam.files.arrays import holds_arrays, open_arrays
from cellbeam.files.csv import csv_sheet
from cellbeam.files.tables import Columns, read_rows
from cellbeam.files.text import read_text
from cellbeam.files.validation import naming, refuse_newer_format
from cellbeam.files.variables import Array, fitted, require_array

RESULT_FORMAT_VERSION = 1

_KEYS = ("beams", "beam_re", "beam_im", "power_w", "serving_bs", "format_version")
_OUR_COLUMN = re.compile(r"user|power_w|serving_bs|format_version|beam_(re|im)_\d+")
_MAX_BYTES = 64 * limits.MAX_USERS * limits.MAX_ANTENNAS


class Design(NamedTuple):
    """As read. `cellbeam.evaluate` checks it against a problem."""

    beams: Array
    power_w: Array | None
    serving_bs: Array | None  # from 0


def read_design(path: Path, bs_count: int) -> Design:
    with naming(path):
        is_arrays = path.suffix.lower() in (".npz", ".npy", ".mat") or holds_arrays(path)
    text = "" if is_arrays else read_text(path, _MAX_BYTES)
    with naming(path):
        if is_arrays:
            return _design(_from_arrays(path, bs_count))
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        return _design(_from_json(text) if is_json else _from_csv(text))


def read_samples(path: Path) -> Array:
    """Channels `[D, M, U, N]`: the variable `samples`, or the only one."""
    with naming(path), open_arrays(path) as file:
        names = ["samples"] if "samples" in file.entries else [*file.entries]
        if len(names) != 1:
            raise InputError(f"has no variable samples; it holds {printable(listed(names))}")
        array = require_array(file.entries[names[0]]).read(limits.MAX_ARRAY_BYTES)
        return array.reshape(fitted(array.shape, 4)) if file.kind == "mat" else array


def _design(found: Mapping[str, Any]) -> Design:
    if (version := found.get("format_version")) is not None:
        newest = {"format_version": float(values.reals("format_version", version).max(initial=0))}
        try:
            refuse_newer_format(newest, RESULT_FORMAT_VERSION)
        except ValueError as error:
            raise InputError(str(error)) from None
    if (beams := found.get("beams")) is None:
        real, imaginary = (values.reals(key, found[key]) for key in ("beam_re", "beam_im"))
        if real.shape != imaginary.shape:
            raise InputError("beam_re and beam_im differ in shape")
        beams = real + 1j * imaginary
    return Design(values.numbers("beams", beams), found.get("power_w"), found.get("serving_bs"))


def _from_arrays(path: Path, bs_count: int) -> dict[str, Any]:
    with open_arrays(path) as file:
        entries = file.entries
        if file.kind == "npy":
            entries = {"beams": next(iter(entries.values()))}
        names = printable(listed([*entries]))
        if "beams" not in entries and not entries.keys() >= {"beam_re", "beam_im"}:
            raise InputError(f"has no variable beams, of shape [U, N]; it holds {names}")
        # Powers under another name would silently be taken for one watt each.
        if "power_w" not in entries and entries.keys() - {*_KEYS}:
            raise InputError(
                f"has no variable power_w; it holds {names}. "
                "If the beams' norms carry the powers, save the beams alone, or add power_w = 1"
            )
        found = {k: require_array(entries[k]).read(_MAX_BYTES) for k in _KEYS if k in entries}
        if file.kind == "mat" and "serving_bs" in found:
            found["serving_bs"] = values.from_matlab_numbering(found["serving_bs"], bs_count)
        return found


def _from_json(text: str) -> dict[str, Any]:
    try:
        report = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not JSON: {error}") from None
    users = report.get("users") if isinstance(report, dict) else None
    if not (isinstance(users, list) and users and all(isinstance(user, dict) for user in users)):
        raise InputError("has no list of users, as a result has")
    keys = ["beam_re", "beam_im", "power_w"]
    keys += ["serving_bs"] * any("serving_bs" in user for user in users)
    for number, user in enumerate(users):
        for key in (key for key in keys if user.get(key) is None):
            raise InputError(f"users[{number}] has no {key}")
    found = {key: [user[key] for user in users] for key in keys}
    return found | {"format_version": report.get("format_version")}


def _from_csv(text: str) -> dict[str, Any]:
    required = ("power_w", "beam_re_0")
    columns = Columns(required, required, (), lambda _: None)
    sheet = csv_sheet(text, columns)
    names = [columns.meaning(heading)[0] for heading in sheet.header.cells]
    ours = [name for name in names if _OUR_COLUMN.fullmatch(name)]
    others = [name for name in names if name and name not in ours]
    rows = read_rows(sheet, Columns(required, ours, others, lambda _: None), limits.MAX_POSITIONS)

    def column(name: str) -> Array:
        for row in (row for row in rows if name not in row.cells):
            raise InputError(f"line {row.line} has no {name}")
        return np.array([row.cells[name] for row in rows])

    if "user" in ours:  # a spreadsheet may have sorted the rows
        if sorted(column("user")) != [*range(len(rows))]:
            raise InputError(f"the column user must hold each of 0 to {len(rows) - 1} once")
        rows.sort(key=lambda row: float(row.cells["user"]))
    size = max(sum(name.startswith(part) for name in ours) for part in ("beam_re", "beam_im"))
    return {key: column(key) for key in _KEYS if key in ours} | {
        part: np.column_stack([column(f"{part}_{antenna}") for antenna in range(size)])
        for part in ("beam_re", "beam_im")
    }
