"""The limits beyond `max_power_w` that a scenario states, as a problem's arrays."""

from typing import Any

import numpy as np

from cellbeam import constraints
from cellbeam.arrays import Complexes, Floats
from cellbeam.channels import check_size
from cellbeam.errors import InputError
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.channel_model import ChannelModel, Stations
from cellbeam.scenarios.schema import ScenarioFile


def with_stated_limits(problem: Problem, file: ScenarioFile, model: ChannelModel) -> Problem:
    """A key of the scenario replaces the problem's. Its receivers come after the problem's."""
    keys = [key for key in constraints.KEYS if key in ScenarioFile.model_fields]
    stated: dict[str, Any] = {key: value for key in keys if (value := file.given(key)) is not None}
    own_caps_w = [bs.given("max_antenna_power_w") for bs in file.bs]
    if not (stated or file.protected or any(own_caps_w)):
        return problem

    arrays, antennas = constraints.arrays_of(problem), problem.bs_antennas
    for key, value in stated.items():
        arrays[key] = _padded(file.spelling(key), value, problem) if _is_nested(value) else value
    if any(own_caps_w):
        shared = {"max_antenna_power_w": arrays.get("max_antenna_power_w", np.inf)}
        caps_w = constraints.checked_arrays(shared, antennas)["max_antenna_power_w"].copy()
        for bs, cap_w in enumerate(own_caps_w):
            caps_w[bs] = cap_w or caps_w[bs]
        arrays["max_antenna_power_w"] = caps_w
    if file.protected:
        arrays["R_protected"] = _protected_matrices(problem, file, model)
        arrays["max_protected_w"] = _most_heard_w(problem, file)
    elif "max_protected_w" in arrays and "R_protected" not in arrays:
        raise InputError(
            f"{file.spelling('max_protected_w')}: there is no receiver; add [[protected]]"
        )
    problem = derived(problem, **constraints.checked_arrays(arrays, antennas))
    if problem.antenna_group is not None and _is_nested(rows := stated.get("max_group_power_w", 0)):
        # Padding would leave a group uncapped in silence.
        for bs, count in enumerate(problem.antenna_group.max(axis=1) + 1):
            if len(rows[bs]) < count:
                name = f"{file.spelling('max_group_power_w')}[{bs}]"
                raise InputError(f"{name}: must list {count}, one for each group")
    return problem


def _is_nested(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(row, list) for row in value)


def _padded(name: str, rows: list[list[float]], problem: Problem) -> Floats:
    """BSs may differ in antennas and groups, so their lists may differ in length."""
    if len(rows) != problem.bs_count:
        raise InputError(
            f"{name}: must hold {problem.bs_count} lists, one for each BS, not {len(rows)}"
        )
    padded = np.full((len(rows), max(map(len, rows))), -1 if name == "antenna_group" else np.inf)
    for bs, (row, size) in enumerate(zip(rows, problem.bs_antennas, strict=True)):
        if "antenna" in name and len(row) != size:
            raise InputError(
                f"{name}[{bs}]: must list {size}, one for each antenna, not {len(row)}"
            )
        padded[bs, : len(row)] = row
    return padded


def _protected_matrices(problem: Problem, file: ScenarioFile, model: ChannelModel) -> Complexes:
    if problem.bs_positions_m is None:
        raise InputError(
            "protected: a receiver is placed by the channel model, which needs bs_positions_m in "
            "the problem file; or put its matrices there, as R_protected"
        )
    check_size(problem.bs_count, len(file.protected), problem.antenna_count)
    positions_m = np.array([(each.x_m, each.y_m) for each in file.protected])
    matrices = model.links(Stations.of(problem), positions_m).dense()
    stored = () if problem.R_protected is None else (problem.R_protected,)
    return np.concatenate([*stored, matrices], axis=1)


def _most_heard_w(problem: Problem, file: ScenarioFile) -> Floats:
    stored_w = [] if problem.max_protected_w is None else problem.max_protected_w.tolist()
    most_w = np.array([*stored_w, *[np.nan] * len(file.protected)])
    if (shared_w := file.given("max_protected_w")) is not None:
        if isinstance(shared_w, list) and len(shared_w) != len(most_w):
            raise InputError(
                f"{file.spelling('max_protected_w')}: must be one number, or a list of "
                f"{len(most_w)} with one for each receiver, not a list of {len(shared_w)}"
            )
        most_w[:] = shared_w
    for index, receiver in enumerate(file.protected):
        place = len(stored_w) + index
        most_w[place] = receiver.given("max_protected_w") or most_w[place]
        if np.isnan(most_w[place]):
            raise InputError(f"protected[{index}]: needs max_protected_w or max_protected_dbm")
    return most_w
