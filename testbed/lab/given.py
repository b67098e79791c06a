"""Turns what a Python caller gives into a scenario."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from os import PathLike
from pathlib import Path

from cellbeam.errors import InputError, listed, printable
from cellbeam.files.validation import validate
from cellbeam.loading import load_scenario
from cellbeam.problem import Problem, checked
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from testbed.deploy.plan import check_network

Source = Problem | Scenario | str | PathLike[str]


def scenario_of(source: Source, settings: Mapping[str, object]) -> Scenario:
    """`settings` win over a scenario's own."""
    if isinstance(source, Problem):
        scenario = Scenario(checked(source), Settings())
    elif isinstance(source, str | PathLike):
        scenario = load_scenario(source if isinstance(source, str) else Path(source))
    elif isinstance(source, Scenario):
        scenario = source
    else:
        kind = type(source).__name__
        raise InputError(f"give a Problem, a file or a built-in scenario's name, not a {kind}")
    values = scenario.settings.model_dump(exclude_unset=True) | dict(settings)
    check_network(scenario := replace(scenario, settings=validate(Settings, values, "settings")))
    return scenario


def require_duration(name: str, value: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= value < math.inf:
        raise InputError(f"{name}: must be a finite number, 0 or more, not {value!r}")


def user_number(problem: Problem, user: int | str) -> int:
    names, count = problem.user_names or (), problem.user_count
    if isinstance(user, str) and user in names:
        return names.index(user)
    if isinstance(user, Integral) and not isinstance(user, bool) and 0 <= user < count:
        return int(user)
    named = f", and named {listed(names)}" if names else ""
    raise InputError(printable(f"there is no user {user!r}; they are 0 to {count - 1}{named}"))
