"""Problem files: named arrays in a NumPy `.npz` archive or a MATLAB `.mat` file."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np

from cellbeam import limits
from cellbeam.errors import InputError, listed, printable
from cellbeam.files.arrays import ArrayFile, open_arrays
from cellbeam.files.validation import closest, naming
from cellbeam.files.variables import Array, Container, Entry, fitted, require_array
from cellbeam.problem import DBM_KEYS, Problem, check_shape, from_matlab_numbering, watts_from_dbm

FORMAT_VERSION = 1
REQUIRED_KEYS = ("R", "serving_bs", "sinr_target_db", "noise_w")
OPTIONAL_KEYS = ("max_power_w", "user_names", "bs_positions_m", "user_positions_m")
KEYS = (*REQUIRED_KEYS, *OPTIONAL_KEYS, *DBM_KEYS, "format_version")

# Other names for a cap. To overlook one would answer a different question in silence.
_CAP_NAME = re.compile(r"p_?max|max_?(tx_?)?pow|power_?(max|cap|limit|budget)", re.IGNORECASE)
_NOT_PROBLEMS = {"npy": "holds a single array", "hdf5": "is an HDF5 file that is not MATLAB's"}
_NOT_NAMES = "user_names must be a list of strings, one for each user"


def read_problem(path: str | Path) -> Problem:
    """Read a problem file, unpickling nothing. Raises InputError, starting with the file's name."""
    with naming(path), open_arrays(path) as file:
        if file.kind in _NOT_PROBLEMS:
            raise InputError(f"{_NOT_PROBLEMS[file.kind]}; cellbeam import makes a problem of it")
        if "format_version" in file.entries:
            _check_version(require_array(file.entries["format_version"]).read())
        _check_keys(file.entries)
        channels = require_array(file.entries["R"])
        shape = fitted(channels.shape, 4) if file.kind == "mat" else channels.shape
        check_shape(shape)
        if not channels.is_numeric:
            raise InputError(f"R must hold numbers, not values of type {channels.dtype}")
        values = read_values(file, (*REQUIRED_KEYS[1:], *OPTIONAL_KEYS))
        if file.kind == "mat":
            values["serving_bs"] = from_matlab_numbering(values["serving_bs"], shape[0])
        correlations = channels.read(limits.MAX_ARRAY_BYTES).reshape(shape)
        try:
            return Problem(correlations, **values)
        except InputError as error:
            is_indexed = file.kind == "mat" and re.search(r"\w\[\d", str(error))
            hint = "; these indices count from 0, so add 1 in MATLAB" if is_indexed else ""
            raise InputError(f"{error}{hint}") from None


def read_values(file: ArrayFile, keys: Collection[str]) -> dict[str, Any]:
    """Those of `Problem`'s small arguments that the file holds, with dBm turned into watts."""
    values: dict[str, Any] = {}
    for name, entry in file.entries.items():
        key = DBM_KEYS.get(name, name)
        if key not in keys:
            continue
        if name != key and key in file.entries:
            raise InputError(f"holds both {key} and {name}; keep one")
        value = _names(entry) if key == "user_names" else require_array(entry).read()
        # An empty array is how MATLAB says "none".
        if np.size(value) or key not in OPTIONAL_KEYS or file.kind != "mat":
            values[key] = value if name == key else watts_from_dbm(name, value)
    return values


def write_npz(problem: Problem, path: str | Path) -> None:
    """Write a problem file to exactly `path`."""
    with naming(path), Path(path).open("wb") as file:
        dump_npz(problem, file)


def dump_npz(problem: Problem, file: IO[bytes]) -> None:
    values = {key: getattr(problem, key) for key in (*REQUIRED_KEYS, *OPTIONAL_KEYS)}
    present = {key: value for key, value in values.items() if value is not None}
    np.savez(file, format_version=FORMAT_VERSION, **present)


def _check_version(version: Array) -> None:
    if version.size != 1 or version.dtype.kind not in "iuf" or not version.item() >= 1:
        raise InputError("format_version must be one number, 1 or more")
    if version.item() > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version.item():g}, but this Cellbeam reads up to "
            f"{FORMAT_VERSION}; upgrade Cellbeam"
        )


def _check_keys(names: Collection[str]) -> None:
    """Unrelated arrays may share the file, but not one that looks meant for an absent key."""
    present = {DBM_KEYS.get(name, name) for name in names}
    unknown = [name for name in names if name not in KEYS]
    for key in REQUIRED_KEYS:
        if key not in present:
            match = closest(key, unknown)
            held = listed(list(names))
            clue = f"is {match} meant to be it?" if match else f"the file holds {held}"
            advice = " (cellbeam import reads other layouts)" if unknown and not match else ""
            raise InputError(printable(f"the array {key} is missing; {clue}{advice}"))
    absent = [key for key in OPTIONAL_KEYS if key not in present]
    for name in unknown:
        meant = "max_power_w" if _CAP_NAME.match(name) else closest(name, absent, cutoff=0.87)
        if meant in absent:
            meant = "max_power_dbm" if "dbm" in name.lower() else meant
            raise InputError(
                f"unknown array {printable(name)}; did you mean {meant}? Rename it or remove it"
            )


def _names(entry: Entry) -> list[str]:
    if not isinstance(entry, Container):
        return _strings(require_array(entry).read())
    cells = entry.members(limits.MAX_USERS)
    if cells is None or entry.kind != "cell array":
        raise InputError(_NOT_NAMES)
    arrays = [require_array(cell) for cell in cells]
    if 8 * sum(array.size for array in arrays) > limits.MAX_SMALL_ARRAY_BYTES:
        raise InputError("user_names holds too much text")
    return ["".join(_strings(array.read())) for array in arrays]


def _strings(names: Array) -> list[str]:
    if names.size == 0:
        return []
    if (
        names.dtype.kind not in "USiu"
        or np.squeeze(names).ndim > 1
        or names.size > limits.MAX_USERS
    ):
        raise InputError(_NOT_NAMES)
    try:
        return [name.decode() if isinstance(name, bytes) else str(name) for name in names.flat]
    except UnicodeDecodeError:
        raise InputError("user_names holds bytes that are not UTF-8") from None
