"""Checks typed-in data against a pydantic model, and words the first fault for whoever typed it."""

import difflib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from cellbeam.constraints import DBM_KEYS
from cellbeam.errors import InputError, printable, spelled_out
from cellbeam.files.units import key_advice

Model = TypeVar("Model", bound=BaseModel)
Key = tuple[str | int, ...]  # ("user", 2, "x_m") is shown as user[2].x_m

_REQUIREMENTS = {
    "greater_than": "be above {gt:g}",
    "greater_than_equal": "be at least {ge:g}",
    "less_than": "be below {lt:g}",
    "less_than_equal": "be at most {le:g}",
    "finite_number": "be a finite number",
    "float_type": "be a number",
    "float_parsing": "be a number",
    "int_type": "be a whole number",
    "int_parsing": "be a whole number",
    "int_from_float": "be a whole number",
    "bool_type": "be true or false",
    "bool_parsing": "be true or false",
    "string_type": "be text in quotes",
    "string_too_short": "have {min_length} or more characters",
    "literal_error": "be {expected}",
    "model_type": "be a table",
    "dict_type": "be a table",
    "list_type": "be a list",
    "tuple_type": "be a list",
}


def validate(model_class: type[Model], data: Mapping[str, object], place: str | Path) -> Model:
    """Return `data` as `model_class`, or raise InputError as "place: key: cause"."""
    with naming(place):
        try:
            model = model_class.model_validate(data)
        except ValidationError as error:
            raise InputError(spelled_out(_describe(model_class, data, error.errors()))) from None
        # Strict mode would catch these, but it also refuses text for paths and lists for tuples.
        for key in _booleans_read_as_numbers(data, model, ()):
            raise InputError(printable(f"{_dotted(key)}: must be a number, not true or false"))
        return model


@contextmanager
def naming(place: str | Path) -> Iterator[None]:
    """Put `place` in front of any InputError inside, and turn a failed read or write into one."""
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{printable(str(place))}: {_reason(error)}") from None


def refuse_newer_format(data: object, newest_version: int) -> object:
    """Run it ahead of every other check, since a newer file's keys would read as misspellings."""
    version = data.get("format_version") if isinstance(data, dict) else None
    if isinstance(version, int | float) and version > newest_version:
        raise ValueError(
            f"format_version is {version}, but this Cellbeam reads up to {newest_version}; "
            "upgrade Cellbeam"
        )
    return data


def closest(word: str, candidates: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The candidate that `word` most likely misspells or abbreviates, in any letter case."""
    by_lower_case = {candidate.lower(): candidate for candidate in candidates}
    word = word.strip().lower()
    matches = difflib.get_close_matches(word, by_lower_case, n=1, cutoff=cutoff)
    matches += [name for name in by_lower_case if name.startswith(f"{word}_")]
    return by_lower_case[matches[0]] if matches else None


def _reason(error: InputError | OSError) -> str:
    if isinstance(error, IsADirectoryError):
        return "is a directory, not a file"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return str(error)


def _describe(model_class: type[BaseModel], data: object, errors: list[ErrorDetails]) -> str:
    # A misspelt key also makes the right one missing, and the misspelling is the better clue.
    for error in errors:
        if error["type"] == "extra_forbidden":
            key = _key(error, data)
            return f"{_dotted(key)}: unknown key; {_advice(model_class, key)}"
    # Each branch of a union fails apart; the one that got deepest is the one that was meant.
    first = _key(errors[0], data)
    rivals = [error for error in errors if _key(error, data)[: len(first)] == first]
    error = max(rivals, key=lambda rival: len(_key(rival, data)))
    key = _key(error, data)
    return f"{_dotted(key)}: {_cause(error, key)}" if key else _cause(error, key)


def _key(error: ErrorDetails, data: object) -> Key:
    """The error's location, without the labels that pydantic adds for the branches of a union."""
    key: list[str | int] = []
    for depth, part in enumerate(error["loc"], start=1):
        if isinstance(data, list | tuple):
            data = dict(enumerate(data))
        if isinstance(data, Mapping) and part in data:
            data = data[part]
        elif not (error["type"] == "missing" and depth == len(error["loc"])):
            continue
        key.append(part)
    return tuple(key)


def _dotted(key: Key) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
    return "".join(parts).removeprefix(".")


def _cause(error: ErrorDetails, key: Key) -> str:
    kind, given = error["type"], error["input"]
    if kind == "missing":
        return "required, but missing"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind in ("list_type", "tuple_type") and isinstance(given, Mapping):
        return f"must be a list; start each table with [[{_dotted(key)}]], in double brackets"
    if kind in _REQUIREMENTS:
        requirement = _REQUIREMENTS[kind].format(**error.get("ctx", {}))
        return f"must {requirement}, not {_shown(given)}{_unit_hint(key, given)}"
    return error["msg"][:1].lower() + error["msg"][1:]


def _unit_hint(key: Key, given: object) -> str:
    name = next((part for part in reversed(key) if isinstance(part, str)), "")
    if name in DBM_KEYS.values() and isinstance(given, int | float) and given < 0:
        return f"; a level in dBm goes under {name.removesuffix('_w')}_dbm"
    return ""


def _shown(value: object) -> str:
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
    return text if len(text) <= 40 else f"{text[:40]}…"


def _advice(model_class: type[BaseModel], key: Key) -> str:
    *table, name = (part for part in key if isinstance(part, str))
    known = list(dict.fromkeys(_known_keys(model_class)))
    siblings = [other[-1] for other in known if list(other[:-1]) == table]
    homes = [other[:-1] for other in known if other[-1] == name]
    # TOML files a key under the last header above it, so right keys land in wrong tables.
    if () in homes:
        return "it belongs at the top of the file, above the first table"
    if homes:
        return f"it belongs in the table {' or '.join(map(_dotted, homes[::-1]))}"
    if advice := key_advice(name, siblings):
        return advice
    return f"the keys here are {', '.join(siblings)}" if siblings else "remove it"


def _known_keys(annotation: object, table: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _known_keys(argument, table)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            key = (*table, field.alias or name)
            yield key
            yield from _known_keys(field.annotation, key)


def _booleans_read_as_numbers(given: object, read: object, key: Key) -> Iterator[Key]:
    if isinstance(given, bool):
        if isinstance(read, int | float) and not isinstance(read, bool):
            yield key
    elif isinstance(given, Mapping) and isinstance(read, BaseModel):
        for name, field in type(read).model_fields.items():
            part = field.alias or name
            yield from _booleans_read_as_numbers(given.get(part), getattr(read, name), (*key, part))
    elif isinstance(given, Mapping) and isinstance(read, Mapping):
        for (part, item), read_item in zip(given.items(), read.values(), strict=False):
            yield from _booleans_read_as_numbers(item, read_item, (*key, part))
    elif isinstance(given, list | tuple) and isinstance(read, list | tuple):
        for index, (item, read_item) in enumerate(zip(given, read, strict=False)):
            yield from _booleans_read_as_numbers(item, read_item, (*key, index))
