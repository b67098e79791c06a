"""The arrays in which a problem file holds limits beyond `max_power_w`."""

import logging
import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import numpy as np

from cellbeam import constraints, limits, values
from cellbeam.errors import InputError, listed, printable
from cellbeam.files.arrays import ArrayFile
from cellbeam.files.units import key_advice, split_unit
from cellbeam.files.variables import Array, fitted, require_array

NAMES = (
    *constraints.KEYS,
    *(name for name, key in constraints.DBM_KEYS.items() if key in constraints.KEYS),
)

_BOUND = r"max|limit|budget|constraint|ceiling|thresh|(?<![a-z])(cap|caps|lim)(?![a-z])"
_BOUNDED = r"pow|pwr|ant|group|interf|watt|(?<![a-z])(p|i|tx|bs|ap|pa|w|mw|kw|dbm|dbw)(?![a-z])"
_LIMIT_NAME = re.compile(
    rf"(?=.*({_BOUND}))(?=.*({_BOUNDED}))|[pi](max|lim|cap)|(limit|cap|constraint)s?$"
    r"|.*(protect|eirp|papc|pfd|per_?ant|ant(enna)?s?_?(group|pow)|group_?pow|interference_?temp)"
)


def read_limits(file: ArrayFile, keys: Collection[str] = constraints.KEYS) -> dict[str, Any]:
    """Those of these keys that the file holds, as `Problem` takes them."""
    arrays: dict[str, Any] = {}
    for name in filter(file.entries.__contains__, NAMES):
        if (key := constraints.DBM_KEYS.get(name, name)) not in keys:
            continue
        entry = require_array(file.entries[name])
        if name != key and key in file.entries:
            raise InputError(f"holds both {key} and {name}; keep one")
        is_matrices = key.startswith("R_")
        array = entry.read(limits.MAX_ARRAY_BYTES if is_matrices else limits.MAX_SMALL_ARRAY_BYTES)
        if file.kind == "mat":
            if not array.size:  # how MATLAB says "none"
                continue
            if is_matrices:
                array = array.reshape(fitted(array.shape, 4))
            elif key == "antenna_group":
                array = _groups_from_matlab(array)
        arrays[key] = array if name == key else values.watts_from_dbm(name, array)
    return arrays


def check_limit_names(unknown: Collection[str], present: Collection[str]) -> None:
    """Refuse a near miss of an absent key. To overlook it would answer a different question."""
    for name in unknown:
        twins = _nearly(name)
        if twins and constraints.DBM_KEYS.get(twins[0], twins[0]) not in present:
            meant = f"{split_unit(twins[0])[0]}_{split_unit(_words(name))[1]}".rstrip("_")
            raise InputError(f"unknown array {printable(name)}; {key_advice(meant, twins)}")
    warn_of_limits(unknown)


def warn_of_limits(unread: Collection[str]) -> None:
    """Only a warning, since older releases read such a file, and the array may be unrelated."""
    if suspects := [name for name in unread if _LIMIT_NAME.match(_words(name)) or _nearly(name)]:
        logging.getLogger("cellbeam").warning(
            "warning: %s %s like a limit, but %s not applied; one file may hold %s",
            printable(listed(suspects)),
            *(("looks", "is") if len(suspects) == 1 else ("look", "are")),
            ", ".join(("max_power_w", *constraints.KEYS)),
        )


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _nearly(name: str) -> list[str]:
    """The key that `name` nearly is, in each of its units."""
    quantity = split_unit(_words(name))[0]
    known = [split_unit(key)[0] for key in NAMES]
    meant = [] if quantity.startswith("min_") else get_close_matches(quantity, known, 1, 0.87)
    return [key for key in NAMES if split_unit(key)[0] in meant]


def _groups_from_matlab(array: Array) -> Array:
    groups = values.reals("antenna_group", array)
    for place in np.argwhere(~np.isin(groups, np.arange(limits.MAX_ANTENNAS + 1))):
        raise InputError(
            f"antenna_group({', '.join(map(str, place + 1))}) is {groups[tuple(place)]:g}; a .mat "
            "file counts groups from 1, so it must be a group's number, or 0 for none"
        )
    return groups - 1
