"""Lets commands share a run of flags, for which Typer would need the parameters repeated."""

import functools
import inspect
from collections.abc import Callable
from enum import Enum
from typing import Any, get_args

Given = dict[str, object]  # each flag's value, by its parameter's name


class FlagGroup:
    """Annotates a `Given` parameter. Each of its flags is optional, or is a switch."""

    def __init__(self, **annotations: object) -> None:
        self.parameters = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=False if get_args(annotation)[0] is bool else None,
                annotation=annotation,
            )
            for name, annotation in annotations.items()
        ]


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer each group's flags in the place of its parameter, which must be keyword-only."""
    groups: dict[str, list[str]] = {}
    shown = []
    for parameter in inspect.signature(command).parameters.values():
        group = get_args(parameter.annotation)[-1]
        if isinstance(group, FlagGroup):
            groups[parameter.name] = [flag.name for flag in group.parameters]
        shown += group.parameters if isinstance(group, FlagGroup) else [parameter]

    @functools.wraps(command)
    def gathering(**arguments: Any) -> None:
        for name, flags in groups.items():
            arguments[name] = {flag: _plain(arguments.pop(flag)) for flag in flags}
        command(**arguments)

    gathering.__dict__["__signature__"] = inspect.Signature(shown)
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return gathering


def _plain(value: object) -> object:
    return value.value if isinstance(value, Enum) else value
