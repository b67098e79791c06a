"""Problem files: named arrays in a NumPy `.npz` archive or a MATLAB `.mat` file."""

import logging
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO, Any

import numpy as np

from cellbeam import channels, constraints, limits
from cellbeam import values as checks
from cellbeam.constraints import TWIN_KEYS
from cellbeam.errors import InputError, listed, printable
from cellbeam.files.arrays import ArrayFile, open_arrays
from cellbeam.files.limit_arrays import check_limit_names, read_limits
from cellbeam.files.link_arrays import FACTOR_KEYS, LINK_KEYS, read_links, write_links
from cellbeam.files.units import key_advice, split_unit
from cellbeam.files.validation import closest, naming
from cellbeam.files.variables import Array, Container, Entry, fitted, require_array
from cellbeam.maths.links import Links
from cellbeam.problem import Problem, assembled, derived
from cellbeam.values import from_matlab_numbering, from_twin

# 1 holds only `R`, 2 links, 3 limits too, and 4 factors. The oldest that will do is written.
FORMAT_VERSION = 4
DRAWS_MARK = "draws_format_version"  # only a file of many draws has it
REQUIRED_KEYS = ("R", "serving_bs", "sinr_target_db", "noise_w")
OPTIONAL_KEYS = ("max_power_w", "user_names", "bs_positions_m", "user_positions_m")
_WEIGHTS = "rate_weights"  # needs no new version: a release that passes over it has no sum-rate
_AZIMUTHS = "bs_azimuths_deg"
_ALLOWED = "allowed_bs"  # needs no new version: a release that passes over it never moves a user
_MAX_ALLOWED_BYTES = limits.MAX_ARRAY_BYTES
_LINK_EXTRAS = ("bs_antennas", "link_floor_db", "removed_links")
KEYS = (
    *REQUIRED_KEYS,
    *OPTIONAL_KEYS,
    _AZIMUTHS,
    _ALLOWED,
    _WEIGHTS,
    *LINK_KEYS,
    *FACTOR_KEYS,
    *_LINK_EXTRAS,
    *constraints.KEYS,
    *TWIN_KEYS,
    "format_version",
)

# Other names for a cap. To overlook one would answer a different question in silence.
_CAP_NAME = re.compile(r"p_?max|max_?(tx_?)?pow|power_?(max|cap|limit|budget)", re.IGNORECASE)
_NOT_PROBLEMS = {"npy": "holds a single array", "hdf5": "is an HDF5 file that is not MATLAB's"}
_NOT_NAMES = "user_names must be a list of strings, one for each user"


def read_problem(path: str | Path) -> Problem:
    """Read a problem file, unpickling nothing. Raises InputError, starting with the file's name."""
    with naming(path), open_arrays(path) as file:
        return problem_in(file)


def problem_in(file: ArrayFile) -> Problem:
    if DRAWS_MARK in file.entries:
        raise InputError(
            "holds many draws, which cellbeam sweep runs; "
            "for one problem, import with an index in place of draw"
        )
    if file.kind in _NOT_PROBLEMS:
        raise InputError(f"{_NOT_PROBLEMS[file.kind]}; cellbeam import makes a problem of it")
    if "format_version" in file.entries:
        _check_version(require_array(file.entries["format_version"]).read())
    _check_keys(file.entries)
    values = read_values(file, (*REQUIRED_KEYS[1:], *OPTIONAL_KEYS, _WEIGHTS)) | read_limits(file)
    extras = read_values(file, ("link_floor_db", "removed_links"))
    try:
        if "R" in file.entries:
            links = _read_array(file)
        else:
            antennas = read_values(file, ["bs_antennas"]).get("bs_antennas")
            links = read_links(file, antennas, np.size(values["serving_bs"]))
        values[_AZIMUTHS] = _if_ours(file, _AZIMUTHS, checks.checked_azimuths, len(links.antennas))
        if file.kind == "mat":
            values["serving_bs"] = from_matlab_numbering(values["serving_bs"], len(links.antennas))
        problem = assembled(links, **values, allowed_bs=_read_allowed(file))
        return _with_floor(derived(problem, is_array=links.is_even and "R" in file.entries), extras)
    except InputError as error:
        is_indexed = file.kind == "mat" and re.search(r"\w\[\d", str(error))
        hint = "; these indices count from 0, so add 1 in MATLAB" if is_indexed else ""
        raise InputError(f"{error}{hint}") from None


def _read_array(file: ArrayFile) -> Links:
    if file.entries.keys() >= {*LINK_KEYS}:
        raise InputError("holds both R and link_R; keep one")
    for key in sorted(file.entries.keys() & {"link_R", "link_H"}):  # in an older file, the user's
        logging.getLogger("cellbeam").warning("warning: the file's %s is ignored beside R", key)
    array = require_array(file.entries["R"])
    shape = fitted(array.shape, 4) if file.kind == "mat" else array.shape
    channels.check_shape(shape)
    if not array.is_numeric:
        raise InputError(f"R must hold numbers, not values of type {array.dtype}")
    antennas = _if_ours(file, "bs_antennas", checks.checked_antennas, shape[0])
    stack = array.read(limits.MAX_ARRAY_BYTES).reshape(shape)
    return channels.links_of_array(stack, antennas, copy=not stack.flags.writeable)


def _read_allowed(file: ArrayFile) -> Array | None:
    if _ALLOWED not in file.entries:
        return None
    allowed = require_array(file.entries[_ALLOWED]).read(_MAX_ALLOWED_BYTES)
    return None if file.kind == "mat" and not allowed.size else allowed


def _if_ours(
    file: ArrayFile, key: str, checked: Callable[[Array, int], Array | None], bs_count: int
) -> Array | None:
    """Files older than this key may hold something else by its name, and solve without it."""
    try:
        value = read_values(file, [key]).get(key)
        return None if value is None else checked(value, bs_count)
    except InputError as error:
        logging.getLogger("cellbeam").warning("warning: the file's %s is ignored: %s", key, error)
        return None


def _with_floor(problem: Problem, extras: dict[str, Any]) -> Problem:
    """Applies the file's link floor, unless `removed_links` shows that it has been applied."""
    if (floor_db := extras.get("link_floor_db")) is None:
        return problem
    if "removed_links" not in extras:
        return problem.with_link_floor(floor_db)
    removed = checks.whole_numbers("removed_links", extras["removed_links"], 0, 2**31).sum()
    floor_db = checks.checked_floor_db(floor_db)
    return derived(problem, link_floor_db=floor_db, removed_links=int(removed), is_array=False)


def read_values(file: ArrayFile, keys: Collection[str]) -> dict[str, Any]:
    """Those of `Problem`'s small arguments that the file holds, each in `Problem`'s unit."""
    values: dict[str, Any] = {}
    for name, entry in file.entries.items():
        key = TWIN_KEYS.get(name, name)
        if key not in keys:
            continue
        if name != key and key in file.entries:
            raise InputError(f"holds both {key} and {name}; keep one")
        value = _names(entry) if key == "user_names" else require_array(entry).read()
        # An empty array is how MATLAB says "none".
        if np.size(value) or key in REQUIRED_KEYS or file.kind != "mat":
            values[key] = value if name == key else from_twin(name, value)
    return values


def write_npz(problem: Problem, path: str | Path) -> None:
    """Write a problem file to exactly `path`."""
    with naming(path), Path(path).open("wb") as file:
        dump_npz(problem, file)


def dump_npz(problem: Problem, file: IO[bytes]) -> None:
    keys = *REQUIRED_KEYS[1:], *OPTIONAL_KEYS, _AZIMUTHS, _ALLOWED, _WEIGHTS
    values = {key: getattr(problem, key) for key in keys}
    present = {key: value for key, value in values.items() if value is not None}
    present |= (limit_arrays := constraints.arrays_of(problem))
    # Releases that do not know of limits would pass over them, so they must refuse the file.
    is_thin = problem.links.is_thin
    version = 4 if is_thin else 3 if limit_arrays else 1 if problem.is_array else 2
    if problem.is_array and not is_thin:
        np.savez(file, format_version=version, R=problem.links.dense(), **present)
        return
    if problem.link_floor_db is not None:
        present |= {"link_floor_db": problem.link_floor_db, "removed_links": problem.removed_links}
    write_links(file, problem.links, {"format_version": version, **present})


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
    present = {TWIN_KEYS.get(name, name) for name in names}
    unknown = [name for name in names if name not in KEYS]
    for key in REQUIRED_KEYS:
        if key not in present and not (key == "R" and present & {"link_R", "link_H"}):
            match = closest(key, unknown)
            held = listed(list(names))
            clue = f"is {match} meant to be it?" if match else f"the file holds {held}"
            if match and split_unit(match)[1] not in ("", split_unit(key)[1]):
                clue = f"if {match} is meant to be it, convert its unit too"
            advice = " (cellbeam import reads other layouts)" if unknown and not match else ""
            raise InputError(printable(f"the array {key} is missing; {clue}{advice}"))
    optional = *OPTIONAL_KEYS, "link_floor_db", _ALLOWED, _WEIGHTS
    absent = [key for key in optional if key not in present]
    for name in unknown:
        meant = "max_power_w" if _CAP_NAME.match(name) else closest(name, absent, cutoff=0.87)
        if meant in absent:
            if split_unit(name)[1] not in ("", "dbm", split_unit(meant)[1]):
                remedy = key_advice(f"{split_unit(meant)[0]}_{split_unit(name)[1]}", KEYS)
                raise InputError(f"unknown array {printable(name)}; {remedy}")
            meant = "max_power_dbm" if "dbm" in name.lower() else meant
            raise InputError(
                f"unknown array {printable(name)}; did you mean {meant}? Rename it or remove it"
            )
    check_limit_names(unknown, present)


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
        or names.size > limits.MAX_POSITIONS
    ):
        raise InputError(_NOT_NAMES)
    try:
        return [name.decode() if isinstance(name, bytes) else str(name) for name in names.flat]
    except UnicodeDecodeError:
        raise InputError("user_names holds bytes that are not UTF-8") from None
