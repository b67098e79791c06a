"""What a sweep runs: its points and its drops."""

import hashlib
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from cellbeam.constraints import arrays_of
from cellbeam.errors import InputError, printable
from cellbeam.files.draws import holds_draws, open_draws
from cellbeam.files.problems import read_problem
from cellbeam.files.text import read_toml
from cellbeam.files.validation import naming, validate
from cellbeam.loading import located
from cellbeam.problem import Problem, checked
from cellbeam.scenarios.scenario import RETARGETED, beside, warn_of_degrees, with_positions
from cellbeam.scenarios.schema import BaseStation, ScenarioFile, User
from testbed.studies.grid import Place, checked_grid, checked_values, place_of, with_values
from testbed.studies.methods import KEY as METHOD
from testbed.studies.methods import Method, methods_of
from testbed.studies.running import MEASURES, SUM_RATE, Run, Using

SweepSource = Problem | Sequence[Problem] | str | PathLike[str]

MAX_RUNS = 10**8
_SOLVE_SETTINGS = ("tol", "admit", "objective", "association", "handover_db")


@dataclass(frozen=True)
class _Stored:
    """Channels that no scenario makes."""

    problem: Callable[[int], Problem]  # of each drop
    draw_count: int | None  # None if every drop has the same
    digest: str


@dataclass(frozen=True)
class Point:
    values: dict[str, object]  # by each key as it was given
    file: ScenarioFile
    stored: _Stored | None
    tol: float | None
    method: Method | None
    channels: int  # the first point whose drops differ from this one's only in `RETARGETED`

    @property
    def is_max_min(self) -> bool:
        return self.file.network.objective == "max-min"

    @property
    def result_column(self) -> str:
        """What its objective asks for."""
        if self.file.network.objective == "sum-rate":
            return SUM_RATE
        return "target_margin_db" if self.is_max_min else "total_power_w"


@dataclass(frozen=True)
class Plan:
    source: str
    points: list[Point]
    drops: int
    using: Using
    settings: dict[str, object]
    timeout_s: float | None

    @property
    def keys(self) -> list[str]:
        return list(self.points[0].values)

    @property
    def result_columns(self) -> set[str]:
        return {point.result_column for point in self.points}

    @property
    def measures(self) -> list[str]:
        """A sweep that earlier releases could run keeps their columns, and so their tables."""
        has_rate = self.points[0].method is not None or SUM_RATE in self.result_columns
        return [name for name in MEASURES if has_rate or name != SUM_RATE]

    @property
    def run_count(self) -> int:
        return self.drops * len(self.points)

    def runs(self, is_done: Callable[[int, int], bool]) -> Iterator[Run]:
        """Drop by drop, so that an unfinished sweep covers every point alike."""
        for drop in range(self.drops):
            for number, point in enumerate(self.points):
                if not is_done(drop, number):
                    stored = point.stored.problem(drop) if point.stored else None
                    how = self.using, point.tol, self.timeout_s, point.method, point.channels
                    yield Run(self.source, drop, number, point.file, stored, *how)


class _Positions:
    """Reads a file of positions once, however many points use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._nodes: dict[object, tuple[list[BaseStation], list[User]]] = {}

    def added_to(self, file: ScenarioFile) -> ScenarioFile:
        if file.positions is None:
            return file
        # The file's base stations are numbered after the scenario's own.
        bs_count = file.layout.site_count * file.layout.sectors if file.layout else len(file.bs)
        if (key := (file.positions, file.positions_sheet, bs_count)) not in self._nodes:
            placed = with_positions(file, self._folder)
            self._nodes[key] = placed.bs[len(file.bs) :], placed.user[len(file.user) :]
        base_stations, users = self._nodes[key]
        nodes = {"bs": [*file.bs, *base_stations], "user": [*file.user, *users]}
        return file.model_copy(update=nodes | {"positions": None, "positions_sheet": None})


def planned(
    source: SweepSource,
    vary: Mapping[str, Iterable[object]],
    drops: int | None,
    using: Using,
    settings: Mapping[str, object],
    timeout_s: float | None,
    files: ExitStack,
) -> Plan:
    """Every point is checked before any is run. `files` keeps a file of draws open."""
    if using not in get_args(Using):
        raise InputError(f"using: must be 'solve' or 'simulate', not {using!r}")
    grid = checked_grid(vary)
    fixed = {key: checked_values(key, [value])[0] for key, value in settings.items()}
    if METHOD in fixed:
        if METHOD in grid:
            raise InputError(f"{METHOD}: is given twice")
        grid[METHOD] = [fixed.pop(METHOD)]
    methods = methods_of(grid.get(METHOD, ()))
    if methods:
        grid[METHOD] = list(methods)
    places = _places([key for key in (*grid, *fixed) if key != METHOD], using)
    name, data, folder, stores = _opened(source, files)
    positions = _Positions(folder)
    points: list[Point] = []
    first_points: dict[str, int] = {}
    for combination in itertools.product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        changes = {place: (values | fixed)[key] for key, place in places.items()}
        label = ", ".join(f"{key}={value}" for key, value in values.items()) or name
        file = validate(ScenarioFile, with_values(data, changes), label)
        with naming(name):
            file = positions.added_to(file)
            if file.problem is not None and file.problem not in stores:
                stores[file.problem] = _from_file(beside(folder, "problem", file.problem), files)
        tol = file.network.tol if ("network", "tol") in changes else None
        method = methods[str(values[METHOD])] if methods else None
        if method and not method.is_ours:
            _require_comparable(method, file, using)
        others = repr([value for place, value in changes.items() if place[0] not in RETARGETED])
        first = first_points.setdefault(others, len(points))
        points.append(Point(values, file, stores.get(file.problem or ""), tol, method, first))
    warn_of_degrees(points[0].file, name)
    drops = _drop_count(drops, points)
    if using == "solve" and drops > 1 and not any(map(_is_random, points)):
        logging.getLogger("cellbeam").warning(
            "warning: nothing in %s is random, so every drop is the same", printable(name)
        )
    return Plan(name, points, drops, using, fixed, timeout_s)


def _require_comparable(method: Method, file: ScenarioFile, using: Using) -> None:
    """Its rows would otherwise bear settings that played no part in them."""
    for is_asked, setting in (
        (using == "simulate", "--using simulate"),
        (file.network.admit, "admit"),
        (file.network.association == "best", "association"),
    ):
        if is_asked:
            cause = (
                f"{METHOD} {method.label}: is worked out centrally, for every user at its own BS"
            )
            raise InputError(printable(f"{cause}; leave out {setting}"))


def _places(keys: list[str], using: Using) -> dict[str, Place]:
    places: dict[str, Place] = {}
    for key in keys:
        place = place_of(key)
        if place in places.values():
            raise InputError(printable(f"{key}: is given twice"))
        if using == "solve" and place[0] == "network" and place[-1] not in _SOLVE_SETTINGS:
            raise InputError(printable(f"{key}: changes nothing in solve; add --using simulate"))
        places[key] = place
    return places


def _opened(
    source: SweepSource, files: ExitStack
) -> tuple[str, dict[str, Any], Path, dict[str, _Stored]]:
    """Its name, its keys as a scenario, its folder, and the channels that it gives itself."""
    if isinstance(source, str | PathLike):
        path, is_problem = located(source if isinstance(source, str) else Path(source))
        if not is_problem:
            data = read_toml(path, ScenarioFile).model_dump(exclude_unset=True)
            return str(source), data, path.parent, {}
        name, stored = str(source), _from_file(path, files)
    else:
        name, stored = "problems in memory", _from_memory(source)
    return name, {"problem": name}, Path(), {name: stored}


def _from_file(path: Path, files: ExitStack) -> _Stored:
    if not holds_draws(path):
        return _from_memory(read_problem(path))
    draws = files.enter_context(open_draws(path))
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return _Stored(lru_cache(maxsize=1)(draws.problem), draws.count, digest)


def _from_memory(source: Problem | Sequence[Problem]) -> _Stored:
    if isinstance(source, Problem):
        return _Stored(lambda _: checked(source), None, _digest([source]))
    if not (
        isinstance(source, Sequence) and source and all(isinstance(p, Problem) for p in source)
    ):
        raise InputError("give a Problem, a list of them, a file or a built-in scenario's name")
    return _Stored(lambda draw: checked(source[draw]), len(source), _digest(source))


def _digest(problems: Sequence[Problem]) -> str:
    digest = hashlib.sha256()
    for each in map(checked, problems):
        small = each.serving_bs, each.sinr_target_db, each.noise_w, each.max_power_w
        digest.update(repr([None if array is None else array.tolist() for array in small]).encode())
        for key, array in arrays_of(each).items():
            digest.update(repr((key, array.shape)).encode() + array.tobytes())
        if each.allowed_bs is not None:
            digest.update(b"allowed_bs" + each.allowed_bs.tobytes())
        if each.rate_weights is not None:
            digest.update(b"rate_weights" + each.rate_weights.tobytes())
        for link, matrix in each.to_links().items():
            digest.update(repr(link).encode() + matrix.tobytes())
    return digest.hexdigest()


def _drop_count(drops: int | None, points: list[Point]) -> int:
    counts = [point.stored.draw_count for point in points if point.stored]
    most = min((count for count in counts if count is not None), default=None)
    if drops is None and most is None:
        raise InputError("say how many drops to run, with --drops")
    drops = most if drops is None else drops
    if isinstance(drops, bool) or not isinstance(drops, Integral) or drops < 1:
        raise InputError(f"drops: must be a whole number, 1 or more, not {drops!r}")
    if most is not None and drops > most:
        raise InputError(f"drops: is {drops}, but there are only {most} draws")
    if drops * len(points) > MAX_RUNS:
        raise InputError(f"drops: that makes more than {MAX_RUNS:,} runs")
    return int(drops)


def _is_random(point: Point) -> bool:
    if point.file.channel.is_drawn:
        return True
    if point.stored:
        return point.stored.draw_count is not None
    channel = point.file.channel
    return bool(point.file.drop or (channel.shadowing_db and channel.shadowing_seed is None))
