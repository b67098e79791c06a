"""Finds the arrays that a user means, among all that a file holds."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cellbeam.errors import InputError, listed, printable
from cellbeam.files.problems import KEYS
from cellbeam.files.validation import closest, naming
from cellbeam.files.variables import (
    Array,
    Container,
    Entry,
    Unreadable,
    Variable,
    reporting_damage,
    require_array,
)

_STORED = "/value"  # where Octave's HDF5 format keeps a variable, with its axes reversed


def is_octaves_own(name: str) -> bool:
    return name.endswith(_STORED)


def _as_stored(array: Variable) -> Variable:
    return Variable(array.name + _STORED, array.shape[::-1], array.dtype, lambda: array.load().T)


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sorts names so that bs2 comes ahead of bs10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda run: run[0].zfill(20), name))


def named(entries: Mapping[str, Entry], name: str) -> list[Variable]:
    """The array of this name, the cells of this cell array, or all that its `*`s match."""
    name = name if name in entries else name.removeprefix("/")
    if is_octaves_own(name) and not matching(entries, name):
        variable = name.removesuffix(_STORED).replace(f"{_STORED}/", ".")
        if names := in_natural_order(matching(entries, variable)):
            return [_as_stored(numeric(entries[key])) for key in names]
    entry = entries.get(name)
    if isinstance(entry, Container) and f"{name}{{1}}" in entries:
        names = [key for key in entries if re.fullmatch(rf"{re.escape(name)}{{\d+}}", key)]
    elif entry is not None:
        names = [name]
    else:
        _require_intact(entries)
        names = matching(entries, name)
    if not names:
        match = closest(name, entries)
        advice = f"did you mean {match}?" if match else f"it holds {listed(list(entries))}"
        raise InputError(printable(f"has no variable {name}; {advice}"))
    return [numeric(entries[key]) for key in in_natural_order(names)]


def _require_intact(entries: Mapping[str, Entry]) -> None:
    """What is sought could be inside a damaged struct or cell array."""
    for entry in entries.values():
        if isinstance(entry, Unreadable) and entry.is_damaged:
            raise InputError(
                printable(
                    f"{entry.name} {entry.cause}; an array outside it can be named with --var"
                )
            )


def matching(entries: Mapping[str, Entry], name: str) -> list[str]:
    """`*` matches any text. Containers are left out."""
    pattern = re.compile(".*".join(map(re.escape, name.split("*"))), re.DOTALL)
    found = [key for key in entries if pattern.fullmatch(key)]
    return [key for key in found if not isinstance(entries[key], Container)]


def candidates(entries: Mapping[str, Entry], others: Sequence[str | None] = ()) -> list[Variable]:
    """The arrays that could be channels, leaving out `others` and a problem's small arrays."""
    arrays = (entries[name] for name in in_natural_order(entries))
    return [
        array
        for array in arrays
        if isinstance(array, Variable) and array.is_numeric
        if array.size > 1 or len(entries) == 1
        if array.name == "R" or array.name not in (*KEYS, *others)
    ]


def cell_arrays(entries: Mapping[str, Entry]) -> dict[str, list[Variable]]:
    """The cells of each cell array that holds only arrays of numbers, by its name."""
    found = {}
    for name, entry in entries.items():
        if isinstance(entry, Container) and entry.shape and f"{name}{{1}}" in entries:
            cells = [entries[f"{name}{{{n + 1}}}"] for n in range(math.prod(entry.shape))]
            arrays = [cell for cell in cells if isinstance(cell, Variable) and cell.is_numeric]
            if len(arrays) == len(cells) and name not in KEYS:
                found[name] = arrays
    return found


def only_channels(
    entries: Mapping[str, Entry], others: Sequence[str | None], array_per_bs: bool
) -> list[Variable]:
    """The channels, when the user has not named them and there is no doubt."""
    _require_intact(entries)
    arrays = candidates(entries, others)
    # DeepMIMO's arrays start with the users, and may differ in antennas and paths.
    kinds = {(len(array.shape), array.shape[:1]) for array in arrays}
    if len(arrays) == 1 or (array_per_bs and len(kinds) == 1):
        return arrays
    if arrays:
        names = listed([array.name for array in arrays])
        raise InputError(printable(f"holds several arrays ({names}); name one with --var"))
    for entry in entries.values():
        if isinstance(entry, Unreadable):
            require_array(entry)
    raise InputError("holds no array of numbers")


def numeric(entry: Entry) -> Variable:
    array = require_array(entry)
    if not array.is_numeric:
        raise InputError(
            printable(f"{array.name} must hold numbers, not values of type {array.dtype}")
        )
    return array


def stacked(arrays: Sequence[Variable]) -> Variable:
    """Gains or serving BSs, with one array for each BS, as one with a leading `bs` axis."""
    first = arrays[0]
    for bs, array in enumerate(arrays):
        if array.shape != first.shape:
            raise InputError(
                printable(
                    f"{array.name}, for BS {bs}, has shape {list(array.shape)}, but {first.name} "
                    f"has {list(first.shape)}; each BS needs the same users"
                )
            )
    shape = (len(arrays), *first.shape)
    dtype = np.result_type(*{array.dtype for array in arrays})

    def load() -> Array:
        stack = np.empty(shape, dtype)
        for bs, array in enumerate(arrays):
            with naming(array.name), reporting_damage():
                stack[bs] = array.load()
        return stack

    return Variable(listed([array.name for array in arrays]), shape, dtype, load)
