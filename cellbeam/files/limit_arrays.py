"""The arrays in which a problem file holds limits beyond `max_power_w`."""

import logging
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from cellbeam import constraints, limits, values
from cellbeam.errors import InputError, printable
from cellbeam.files.arrays import ArrayFile
from cellbeam.files.units import key_advice, split_unit
from cellbeam.files.validation import closest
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


def read_limits(file: ArrayFile) -> dict[str, Any]:
    """Those of `constraints.KEYS` that the file holds, as `Problem` takes them."""
    arrays: dict[str, Any] = {}
    for name in filter(file.entries.__contains__, NAMES):
        key, entry = constraints.DBM_KEYS.get(name, name), require_array(file.entries[name])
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
    """To overlook a limit would answer a different question.

    A near miss of an absent key is refused. Any other name that looks like a limit gets a warning,
    since older releases read such a file, and the array may be unrelated.
    """
    absent = {split_unit(key)[0]: key for key in constraints.KEYS if key not in present}
    for name in unknown:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
        quantity = split_unit(words)[0]
        meant = closest(quantity, map(_quantity, (*NAMES, "max_power")), cutoff=0.87)
        if meant in absent and not quantity.startswith("min_"):
            twins = [key for key in NAMES if _quantity(key) == meant]
            advice = key_advice(meant + words.removeprefix(quantity), twins)
            raise InputError(f"unknown array {printable(name)}; {advice}")
        if _LIMIT_NAME.match(words):
            logging.getLogger("cellbeam").warning(
                "warning: the file's %s looks like a limit, but is not applied; the limits are %s",
                printable(name),
                ", ".join(("max_power_w", *constraints.KEYS)),
            )


def _quantity(name: str) -> str:
    return split_unit(name)[0]


def _groups_from_matlab(array: Array) -> Array:
    groups = values.reals("antenna_group", array)
    for place in np.argwhere(~np.isin(groups, np.arange(limits.MAX_ANTENNAS + 1))):
        raise InputError(
            f"antenna_group({', '.join(map(str, place + 1))}) is {groups[tuple(place)]:g}; a .mat "
            "file counts groups from 1, so it must be a group's number, or 0 for none"
        )
    return groups - 1
