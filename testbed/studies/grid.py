"""The keys that a sweep varies, and the scenario at each combination of their values."""

import copy
import math
import re
import tomllib
from collections.abc import Hashable, Iterable, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np

from cellbeam.constraints import TWIN_KEYS
from cellbeam.errors import InputError, printable
from cellbeam.files.units import key_advice
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.scenarios.schema import Drop, Layout, ScenarioFile
from cellbeam.scenarios.settings import Settings, Table

Place = tuple[str | int, ...]  # ("user", 2, "x_m")

MAX_POINTS = 10_000

# A bare key is looked for at the top of the file, and then in these tables in turn.
_TABLES: dict[str, type[Table]] = {
    "network": Settings,
    "channel": ChannelModel,
    "drop": Drop,
    "layout": Layout,
}
# Either says what the other does.
_SAME = (
    *TWIN_KEYS.items(),
    ("cells", "sites"),
    ("snr_db", "max_power_w"),
    ("snr_db", "max_power_dbm"),
)
_FIXED = {
    "seed": "is set by the drop: drop d has seed = d",
    "format_version": "cannot be varied",
    **{table: f"is a table; name a key in it, as {table}.KEY" for table in _TABLES},
}


def parse_vary(options: Iterable[str]) -> dict[str, list[object]]:
    """Reads each `KEY=V1,V2,…`. A value is written as in a scenario, but text needs no quotes."""
    vary: dict[str, list[str]] = {}
    for option in options:
        key, equals, values = (part.strip() for part in option.partition("="))
        if not (key and equals) or key in vary:
            cause = "is given twice" if key in vary else "must look like KEY=V1,V2,..."
            raise InputError(printable(f"--vary {option}: {cause}"))
        words = _split(values)
        if not all(word.strip() for word in words):
            raise InputError(printable(f"--vary {option}: a value is empty"))
        vary[key] = words
    _require_room(vary)
    return {key: [_value(word.strip()) for word in words] for key, words in vary.items()}


def _split(values: str) -> list[str]:
    """At each comma that is not inside a list."""
    words: list[list[str]] = []
    depth = 0
    for part in values.split(","):
        if depth <= 0:
            words.append([])
            depth = 0
        words[-1].append(part)
        depth += part.count("[") - part.count("]")
    return [",".join(parts) for parts in words]


def _value(word: str) -> object:
    try:
        return tomllib.loads(f"value = {word.lower() if word.isalpha() else word}")["value"]
    except ValueError:
        pass
    try:
        return float(word.replace("−", "-"))  # such as .5, which TOML refuses
    except ValueError:
        return word


def checked_grid(vary: Mapping[str, Iterable[object]]) -> dict[str, list[object]]:
    grid = {key: checked_values(key, values) for key, values in vary.items()}
    _require_room(grid)
    return grid


def _require_room(grid: Mapping[str, Sized]) -> None:
    if math.prod(map(len, grid.values())) > MAX_POINTS:
        raise InputError(f"the grid has more than {MAX_POINTS:,} points")


def checked_values(key: str, values: Iterable[object]) -> list[object]:
    """A key's distinct values, as plain Python ones even if numpy made them."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(printable(f"{key}: needs a list of values, not {values!r}"))
    plain = [
        each.tolist() if isinstance(each, np.generic | np.ndarray) else each
        for each in islice(values, MAX_POINTS + 1)
    ]
    _require_room({key: plain})
    if not plain:
        raise InputError(printable(f"{key}: has no values"))
    seen = set()
    for value in plain:
        if (frozen := _frozen(value)) in seen:
            raise InputError(printable(f"{key}: has the value {value} twice"))
        seen.add(frozen)
    return plain


def _frozen(value: object) -> Hashable:
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    return value if isinstance(value, Hashable) else repr(value)


def place_of(key: str) -> Place:
    """`key` is bare, as `antennas`, or has its place, as `channel.antennas` or `user[0].x_m`."""
    if key in _FIXED:
        raise InputError(f"{key}: {_FIXED[key]}")
    parts = re.findall(r"[^.\[\]]+", key)
    if len(parts) > 1 or key in ScenarioFile.model_fields:
        return tuple(int(part) if part.isdecimal() else part for part in parts)
    for table, model in _TABLES.items():
        if key in model.model_fields:
            return table, key
    models: list[type[Table]] = [ScenarioFile, *_TABLES.values()]
    advice = key_advice(key, ["method", *(name for model in models for name in model.model_fields)])
    raise InputError(printable(f"{key}: no such key; {advice or 'see docs/scenarios.md'}"))


def with_values(data: Mapping[str, Any], values: Mapping[Place, object]) -> dict[str, Any]:
    """A copy of a scenario's keys, with these set."""
    changed = copy.deepcopy(dict(data))
    for (*path, key), value in values.items():
        holder: Any = changed
        try:
            for part in path:
                holder = holder[part] if isinstance(part, int) else holder.setdefault(part, {})
            for pair in _SAME:
                twin = pair[pair.index(str(key)) - 1] if key in pair else None
                # If the sweep gives both, the scenario's check refuses them.
                if twin and (*path, twin) not in values:
                    holder.pop(twin, None)
            holder[key] = value
        except (LookupError, TypeError, AttributeError):
            shown = ".".join(map(str, (*path, key)))
            raise InputError(printable(f"{shown}: the scenario has no such place")) from None
    return changed
