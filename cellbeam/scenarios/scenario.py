"""Builds the problem that a scenario file describes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cellbeam.arrays import Floats, Indices
from cellbeam.errors import InputError, printable
from cellbeam.files.problems import read_problem
from cellbeam.files.text import read_toml
from cellbeam.files.validation import naming
from cellbeam.problem import Problem, check_size
from cellbeam.scenarios import layouts
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.scenarios.positions import read_positions
from cellbeam.scenarios.schema import BaseStation, Drop, ScenarioFile, User
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Event, Timeline


@dataclass(frozen=True)
class Scenario:
    """A problem, and how to run a network on it."""

    problem: Problem
    settings: Settings  # its `model_fields_set` tells which keys the file gave
    model: ChannelModel | None = None  # None when the channels come from a problem file
    seed: int = 0
    events: Sequence[Event] = ()

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.problem, self.events, self.model)


def read_scenario(path: str | Path) -> Scenario:
    """Read a TOML scenario. Raises InputError, starting with the file's name."""
    file = read_toml(path, ScenarioFile)
    with naming(path):
        return build_scenario(file, Path(path).parent)


def build_scenario(file: ScenarioFile, folder: Path = Path()) -> Scenario:
    """Place the nodes and compute the channels, or read the problem file named in `folder`."""
    if file.problem is None:
        problem, model = _modelled_problem(_with_positions(file, folder)), file.channel
    else:
        stored = read_problem(_beside(folder, "problem", file.problem))
        problem, model = _overridden(stored, file), None
    events = Timeline(problem, file.event, model).events
    return Scenario(problem, file.network, model, file.seed, events)


def _beside(folder: Path, key: str, name: str) -> Path:
    if "\0" in name:
        raise InputError(f"{key}: a file's name cannot hold a NUL character")
    return folder / name


def _with_positions(file: ScenarioFile, folder: Path) -> ScenarioFile:
    if file.positions is None:
        return file
    path = _beside(folder, "positions", file.positions)
    base_stations, users = read_positions(path, len(_bs_positions_m(file)))
    return file.model_copy(update={"bs": [*file.bs, *base_stations], "user": [*file.user, *users]})


def _overridden(stored: Problem, file: ScenarioFile) -> Problem:
    given = {key: file.given(key) for key in ("sinr_target_db", "noise_w", "max_power_w")}
    if all(value is None for value in given.values()):
        return stored
    levels: dict[str, Any] = {
        key: getattr(stored, key) if value is None else value for key, value in given.items()
    }
    return Problem(
        stored.R,
        stored.serving_bs,
        **levels,
        user_names=stored.user_names,
        bs_positions_m=stored.bs_positions_m,
        user_positions_m=stored.user_positions_m,
    )


def _modelled_problem(file: ScenarioFile) -> Problem:
    bs_positions_m = _bs_positions_m(file)
    bs_count = len(bs_positions_m)
    drop = file.drop or Drop(users_per_cell=0)
    users_per_cell = _users_per_cell(drop, bs_count)
    user_count = len(file.user) + sum(users_per_cell)
    check_size(bs_count, user_count, file.channel.antennas)

    spacing_m = file.layout.spacing_m if file.layout else layouts.SPACING_M
    dropped_positions_m, dropped_serving_bs = layouts.drop_users(
        bs_positions_m, users_per_cell, np.random.default_rng(file.seed), *_ring_m(drop, spacing_m)
    )
    user_positions_m = np.concatenate([_positions_m(file.user), dropped_positions_m])
    serving_bs = np.concatenate([_serving_bs(file.user, bs_positions_m), dropped_serving_bs])

    targets_db = _each(file, "sinr_target_db", file.user, user_count, "user")
    noise_w = _each(file, "noise_w", file.user, user_count, "user")
    caps_w = _each(file, "max_power_w", file.bs, bs_count, "BS")
    names = _names(file.user, user_count)
    return Problem(
        file.channel.correlations(bs_positions_m, user_positions_m),
        serving_bs,
        targets_db,
        noise_w,
        caps_w,
        user_names=names,
        bs_positions_m=bs_positions_m,
        user_positions_m=user_positions_m,
    )


def _positions_m(nodes: Sequence[BaseStation | User]) -> Floats:
    return np.array([(node.x_m, node.y_m) for node in nodes]).reshape(-1, 2)


def _bs_positions_m(file: ScenarioFile) -> Floats:
    if file.layout is None:
        return _positions_m(file.bs)
    if file.layout.shape == "pair":
        return layouts.pair(file.layout.spacing_m)
    if file.layout.shape == "square":
        return layouts.square(file.layout.spacing_m)
    return layouts.hexagonal(file.layout.cells or 7, file.layout.spacing_m)


def _users_per_cell(drop: Drop, bs_count: int) -> list[int]:
    if isinstance(drop.users_per_cell, int):
        return [drop.users_per_cell] * bs_count
    _require_length("drop.users_per_cell", drop.users_per_cell, bs_count, "cell")
    return drop.users_per_cell


def _ring_m(drop: Drop, spacing_m: float) -> tuple[float, float]:
    # A fixed default would scatter users over other cells as soon as the spacing shrank.
    outer_m = spacing_m / 2 if drop.outer_radius_m is None else drop.outer_radius_m
    inner_m = outer_m / 10 if drop.inner_radius_m is None else drop.inner_radius_m
    if inner_m > outer_m:
        raise InputError(
            f"drop.inner_radius_m: must be at most outer_radius_m ({outer_m:g}), not {inner_m:g}"
        )
    return inner_m, outer_m


def _serving_bs(users: Sequence[User], bs_positions_m: Floats) -> Indices:
    serving_bs = np.empty(len(users), dtype=np.intp)
    for index, user in enumerate(users):
        if user.serving_bs is None:
            serving_bs[index] = layouts.nearest_bs(bs_positions_m, np.array([user.x_m, user.y_m]))
        elif user.serving_bs < len(bs_positions_m):
            serving_bs[index] = user.serving_bs
        else:
            raise InputError(
                f"user[{index}].serving_bs: there is no BS {user.serving_bs}; "
                f"they are numbered from 0 to {len(bs_positions_m) - 1}"
            )
    return serving_bs


def _each(
    file: ScenarioFile, key: str, nodes: Sequence[BaseStation | User], count: int, owner: str
) -> Floats:
    """One value of `key` for each owner: a listed node's own, or else the scenario's."""
    shared = getattr(file, key) if (given := file.given(key)) is None else given
    if isinstance(shared, list):
        _require_length(file.spelling(key), shared, count, owner)
    values = np.full(count, np.inf if shared is None else shared, dtype=np.float64)
    for index, node in enumerate(nodes):
        if (own := node.given(key)) is not None:
            values[index] = own
    return values


def _require_length(key: str, values: Sequence[float], count: int, owner: str) -> None:
    if len(values) != count:
        raise InputError(
            f"{key}: must be one number, or a list of {count} with one for each {owner}, "
            f"not a list of {len(values)}"
        )


def _names(users: Sequence[User], user_count: int) -> list[str] | None:
    named: dict[str, int] = {}
    for index, user in enumerate(users):
        if user.name is not None and named.setdefault(user.name, index) != index:
            raise InputError(
                f'user[{index}].name: "{printable(user.name)}" is already the name of '
                f"user[{named[user.name]}]"
            )
    by_index = {index: name for name, index in named.items()}
    return [by_index.get(index, f"user {index}") for index in range(user_count)] if named else None
