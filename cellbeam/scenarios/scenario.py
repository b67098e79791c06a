"""Builds the problem that a scenario file describes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from cellbeam import limits, values
from cellbeam.arrays import Floats, Indices, Mask, from_db
from cellbeam.channels import check_counts, check_links, check_table
from cellbeam.errors import InputError, printable
from cellbeam.files.problems import read_problem
from cellbeam.files.text import read_toml
from cellbeam.files.validation import naming
from cellbeam.problem import Problem, assembled, derived
from cellbeam.scenarios import layouts
from cellbeam.scenarios.channel_model import ChannelModel, Stations
from cellbeam.scenarios.fading import faded
from cellbeam.scenarios.positions import read_positions
from cellbeam.scenarios.schema import BaseStation, Drop, Protected, ScenarioFile, User
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.stated_limits import with_stated_limits
from cellbeam.scenarios.timeline import Event, Timeline

# With sectors or shadowing, a user is dropped anew until its own BS is its strongest.
_MAX_REDROPS = 200
_DEGREES_APART = 2.0
RETARGETED = ("sinr_target_db", "rate_target_bps_hz", "network")  # keys that move no channel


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
    file, folder = read_toml(path, ScenarioFile), Path(path).parent
    with naming(path):
        file = with_positions(file, folder)
        warn_of_degrees(file, path)
        return build_scenario(file, folder)


def warn_of_degrees(file: ScenarioFile, path: str | Path) -> None:
    if _look_like_degrees(_positions_m([*file.bs, *file.user])):
        logging.getLogger("cellbeam").warning(
            "warning: %s: all positions are within %g m of each other, and look like degrees of "
            "longitude and latitude; x_m and y_m are metres, so project them first",
            printable(str(path)),
            _DEGREES_APART,
        )


def _look_like_degrees(positions_m: Floats) -> bool:
    """A bench that is really this small is seldom far from its origin."""
    if len(positions_m) < 2:
        return False
    extent, furthest = np.ptp(positions_m, axis=0).max(), np.abs(positions_m).max()
    return bool(0 < extent < _DEGREES_APART and 2 * extent < furthest <= 360)


def build_scenario(
    file: ScenarioFile, folder: Path = Path(), stored: Problem | None = None
) -> Scenario:
    """Place the nodes and compute the channels, or take the problem that the file names.

    That is `stored` if it has been read already, and otherwise is in `folder`.
    """
    channel = file.channel
    if channel.shadowing_db and channel.shadowing_seed is None:
        channel = channel.model_copy(update={"shadowing_seed": file.seed})
    if file.problem is None:
        file = with_positions(file, folder)
        problem, model = _modelled_problem(file, channel), channel
    else:
        stored = stored or read_problem(beside(folder, "problem", file.problem))
        problem, model = _overridden(stored, file), None
    problem = with_stated_limits(problem, file, channel)
    if file.rate_weights is not None:
        weights = _each(file, "rate_weights", (), problem.user_count, "user")
        problem = derived(problem, rate_weights=weights)
    if channel.is_drawn:
        problem = faded(problem, channel, file.seed, _positions_m(file.protected))
    if not problem.links.is_thin:  # the model may hold less, but the solver forms these
        own_entries = int((problem.bs_antennas[problem.serving_bs] ** 2).sum())
        check_table("the users' own matrices", 2 * own_entries)
    events = Timeline(problem, file.event, model).events
    return Scenario(problem, file.network, model, file.seed, events)


def retargeted(scenario: Scenario, file: ScenarioFile) -> Scenario:
    """`build_scenario` for a modelled file that differs from this one's only in `RETARGETED`."""
    count = scenario.problem.user_count
    targets_db = _each(file, "sinr_target_db", file.user, count, "user")
    targets_db = values.checked_targets_db(targets_db, count)
    targets_db.flags.writeable = False
    problem = derived(scenario.problem, sinr_target_db=targets_db)
    return replace(scenario, problem=problem, settings=file.network)


def beside(folder: Path, key: str, name: str) -> Path:
    if "\0" in name:
        raise InputError(f"{key}: a file's name cannot hold a NUL character")
    return folder / name


def with_positions(file: ScenarioFile, folder: Path) -> ScenarioFile:
    """The scenario with the rows of its `positions` file among its base stations and users."""
    if file.positions is None:
        return file
    path = beside(folder, "positions", file.positions)
    base_stations, users = read_positions(path, len(_stations(file).antennas), file.positions_sheet)
    nodes = {"bs": [*file.bs, *base_stations], "user": [*file.user, *users]}
    return file.model_copy(update=nodes | {"positions": None, "positions_sheet": None})


def _overridden(stored: Problem, file: ScenarioFile) -> Problem:
    changes: dict[str, object] = {}
    if (targets_db := file.given("sinr_target_db")) is not None:
        changes["sinr_target_db"] = values.checked_targets_db(targets_db, stored.user_count)
    if (noise_w := file.given("noise_w")) is not None:
        changes["noise_w"] = values.checked_levels("noise_w", noise_w, stored.user_count, "user")
    if (caps_w := file.given("max_power_w")) is not None:
        changes["max_power_w"] = values.checked_caps_w(caps_w, stored.bs_count)
    problem, floor_db = derived(stored, **changes), file.channel.link_floor_db
    if file.snr_db is not None:
        at_snr_w = _caps_at_snr_w(file.snr_db, problem.noise_w, problem.bs_count)
        problem = derived(problem, max_power_w=at_snr_w)
    return problem if floor_db is None else problem.with_link_floor(floor_db)


def _caps_at_snr_w(snr_db: float, noise_w: Floats, bs_count: int) -> Floats:
    if len(np.unique(noise_w)) > 1:
        raise InputError("snr_db: needs one noise for all users; give max_power_w instead")
    caps_w = noise_w.max(initial=limits.MIN_LEVEL) * from_db(snr_db)
    with naming("snr_db"):
        return values.checked_levels("max_power_w", caps_w, bs_count, "BS")


def _modelled_problem(file: ScenarioFile, model: ChannelModel) -> Problem:
    stations = _stations(file)
    bs_count, drop = len(stations.antennas), file.drop or Drop(users_per_cell=0)
    users_per_cell = _users_per_cell(drop, bs_count)
    user_count = len(file.user) + sum(users_per_cell)
    check_counts(bs_count, user_count, int(stations.antennas.max(initial=1)))
    if model.link_floor_db is None:
        check_links(bs_count * user_count, user_count * int(stations.antennas.sum()))

    spacing_m = file.layout.spacing_m if file.layout else layouts.SPACING_M
    ring_m, rng = _ring_m(drop, spacing_m), np.random.default_rng(file.seed)
    dropped_m, dropped_bs = layouts.drop_users(stations.positions_m, users_per_cell, rng, *ring_m)
    is_plain = not model.shadowing_db and np.isnan(stations.azimuths_deg).all()
    strays = np.arange(0 if is_plain else len(dropped_bs))
    for _ in range(_MAX_REDROPS):
        if not strays.size:
            break
        gains = model.all_gains(stations, dropped_m[strays])
        strays = strays[gains[dropped_bs[strays], np.arange(len(strays))] < gains.max(axis=0)]
        sites_m = stations.positions_m[dropped_bs[strays]]
        dropped_m[strays] = layouts.drop_users(sites_m, 1, rng, *ring_m)[0]
    user_positions_m = np.concatenate([_positions_m(file.user), dropped_m])
    allowed = _allowed_bs(file.user, bs_count, user_count)
    serving_bs = np.concatenate([_serving_bs(file.user, stations, model), dropped_bs])

    targets_db = _each(file, "sinr_target_db", file.user, user_count, "user")
    noise_w = _each(file, "noise_w", file.user, user_count, "user")
    if file.snr_db is not None:
        usual_w = _caps_at_snr_w(file.snr_db, noise_w, bs_count)
        file = file.model_copy(update={"max_power_w": usual_w.tolist()})
    caps_w = _each(file, "max_power_w", file.bs, bs_count, "BS")
    names = _names(file.user, user_count)
    links = model.links(stations, user_positions_m, serving_bs)
    if links.table.gain.max(initial=0) > limits.MAX_LEVEL:
        raise InputError(
            f"channel: a link's gain is above {limits.MAX_LEVEL:g}; raise min_distance_m"
        )
    problem = assembled(
        links,
        serving_bs,
        targets_db,
        noise_w,
        caps_w,
        user_names=names,
        bs_positions_m=stations.positions_m,
        user_positions_m=user_positions_m,
        bs_azimuths_deg=stations.azimuths_deg,
        allowed_bs=allowed,
    )
    if model.link_floor_db is None:
        return problem
    removed = bs_count * user_count - problem.link_count
    return derived(
        problem, link_floor_db=model.link_floor_db, removed_links=removed, is_array=False
    )


def _positions_m(nodes: Sequence[BaseStation | Protected | User]) -> Floats:
    return np.array([(node.x_m, node.y_m) for node in nodes]).reshape(-1, 2)


def _stations(file: ScenarioFile) -> Stations:
    usual = file.channel.antennas
    if (layout := file.layout) is None:
        antennas = np.array([bs.antennas or usual for bs in file.bs], dtype=np.intp)
        azimuths_deg = np.array([bs.azimuth_deg for bs in file.bs], dtype=np.float64)
        return Stations(_positions_m(file.bs), antennas, azimuths_deg)
    if layout.shape == "hexagonal":
        sites_m = layouts.hexagonal(layout.site_count, layout.spacing_m)
    else:
        sites_m = (layouts.pair if layout.shape == "pair" else layouts.square)(layout.spacing_m)
    count = len(sites_m) * layout.sectors
    if layout.antennas is not None and len(layout.antennas) != count:
        raise InputError(
            f"layout.antennas: must list {count}, one for each BS, not {len(layout.antennas)}"
        )
    return Stations(
        np.repeat(sites_m, layout.sectors, axis=0),
        np.array(layout.antennas or [usual] * count),
        np.tile(layouts.SECTOR_AZIMUTHS_DEG if layout.sectors == 3 else np.nan, len(sites_m)),
    )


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


def _allowed_bs(users: Sequence[User], bs_count: int, user_count: int) -> Mask | None:
    if not (listed := {index: user for index, user in enumerate(users) if user.allowed_bs}):
        return None
    check_table("allowed_bs", bs_count * user_count)
    allowed = np.ones((bs_count, user_count), dtype=bool)
    for index, user in listed.items():
        if (highest := max(stations := user.allowed_bs or [])) >= bs_count:
            raise InputError(
                f"user[{index}].allowed_bs: there is no BS {highest}; "
                f"they are numbered from 0 to {bs_count - 1}"
            )
        if user.serving_bs not in (None, *stations):
            raise InputError(f"user[{index}].allowed_bs: lacks its serving_bs, {user.serving_bs}")
        allowed[:, index] = np.isin(range(bs_count), stations)
    return allowed


def _serving_bs(users: Sequence[User], stations: Stations, model: ChannelModel) -> Indices:
    serving_bs, bs_positions_m = np.empty(len(users), dtype=np.intp), stations.positions_m
    gains = model.all_gains(stations, _positions_m(users)) if users else np.empty((0, 0))
    for index, user in enumerate(users):
        if user.serving_bs is None:
            distances_m = np.linalg.norm(bs_positions_m - (user.x_m, user.y_m), axis=1)
            ranked = np.lexsort((distances_m, -gains[:, index]))
            serving_bs[index] = ranked[np.isin(ranked, user.allowed_bs or ranked)][0]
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
