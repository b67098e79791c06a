"""One state of a network as shapes. The page and the report both draw this."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cellbeam.arrays import Floats, Indices, to_db
from cellbeam.errors import printable
from cellbeam.problem import Problem
from testbed.figures.ground import Ground
from testbed.judging.outcome import Outcome

UserState = Literal["met", "short", "served", "unserved", "unknown", "absent"]

CELL_COLOURS = (
    *("#2563c9", "#9346c8", "#0e8fa3", "#cc4f9a"),
    *("#8a6238", "#17305f", "#6d8a1f", "#e07b53"),
)
_MET_WITHIN_DB = 0.05
_MAX_LABELS, _MAX_LABEL_LENGTH = 32, 16
_LINES_ACROSS = 48  # the picture is this many lines of text wide


@dataclass(frozen=True)
class Scene:
    ground: Ground
    users: Floats  # [U, 2]
    states: list[UserState]
    lobes: dict[int, Floats]  # by user: the radius of its beam's pattern at each of `bearings`
    bearings: Floats  # from −90° to 90°, in radians; the other half is the mirror image
    corners: Floats  # [2, 2]: lower left and upper right
    text_height: float
    labels: dict[int, tuple[str, float, float]]  # by user: the text and its centre

    @classmethod
    def of(cls, outcome: Outcome, ground: Ground, silent_bs: Collection[int] = ()) -> "Scene":
        problem, result = outcome.problem, outcome.result
        users = ground.user_positions(problem, result.serving_bs)
        states = user_states(outcome, silent_bs)
        points = np.concatenate([users, *ground.cells])
        corners = np.array([points.min(axis=0), points.max(axis=0)])
        extent = float(np.ptp(corners, axis=0).max())
        corners += 0.025 * extent * np.array([[-1], [1]])

        bearings = np.linspace(-np.pi / 2, np.pi / 2, min(12 * problem.antenna_count, 240) + 37)
        offsets = users - ground.stations[result.serving_bs]
        lobes = {}
        if ground.is_map and _has_linear_arrays(problem, result.serving_bs, offsets):
            steering = np.exp(1j * np.pi * np.outer(range(problem.antenna_count), np.sin(bearings)))
            gains = np.abs(result.beams.conj() @ steering) ** 2
            lengths = np.maximum(np.linalg.norm(offsets, axis=1), 0.15 * ground.spacing)
            for user in np.flatnonzero(result.power_w > 0).tolist():
                if states[user] != "unknown":
                    lobes[user] = gains[user] * (lengths[user] / gains[user].max())

        text_height = extent / _LINES_ACROSS
        labels = {}
        if problem.user_count <= _MAX_LABELS:
            shown = [user for user, state in enumerate(states) if state != "absent"]
            texts = {user: short_label(problem, user) for user in shown}
            # A user in the conflict has a ring round its mark.
            radii = text_height * np.where(
                np.isin(range(len(users)), result.conflict_users), 0.85, 0.5
            )
            labels = _placed(texts, users, radii, offsets, ground.stations, text_height, corners)
        return cls(ground, users, states, lobes, bearings, corners, text_height, labels)


def cell_colours(bs_count: int) -> list[str]:
    """More colours than these could not be told apart, so a large network has one."""
    is_small = bs_count <= len(CELL_COLOURS)
    return list(CELL_COLOURS[:bs_count]) if is_small else [CELL_COLOURS[0]] * bs_count


def user_states(outcome: Outcome, silent_bs: Collection[int] = ()) -> list[UserState]:
    result = outcome.result
    slack_db = max(_MET_WITHIN_DB, -float(to_db(1 - outcome.settings.get("tol", 0.0))))
    slack_db = max(slack_db, outcome.sinr_accuracy_db or 0.0)
    is_met = result.sinr_db >= outcome.problem.sinr_target_db - slack_db

    def state(user: int) -> UserState:
        if outcome.present is not None and not outcome.present[user]:
            return "absent"
        if not result.admitted[user]:
            return "unserved"
        if result.serving_bs[user] in silent_bs:
            return "unknown"
        if result.sum_rate_bps_hz is not None:  # the targets play no part
            return "served" if result.power_w[user] > 0 else "unserved"
        return "met" if is_met[user] else "short"

    return [state(user) for user in range(len(is_met))]


def short_label(problem: Problem, user: int) -> str:
    text = printable(problem.user_label(user))
    return text if len(text) <= _MAX_LABEL_LENGTH else f"{text[: _MAX_LABEL_LENGTH - 1]}…"


def _has_linear_arrays(problem: Problem, serving_bs: Indices, offsets: Floats) -> bool:
    """Whether the channels fit the model's arrays. For any other, a pattern would be made up."""
    if problem.antenna_count == 1:
        return True
    steps = np.zeros(problem.user_count, dtype=np.complex128)
    for group in problem.links.groups(serving_bs):
        steps[group.users] = group.signals[:, min(1, group.signals.shape[1] - 1), 0]
    if problem.bs_azimuths_deg is not None:
        return False  # the lobes are drawn for arrays that face +x
    expected = np.exp(1j * np.pi * np.sin(np.arctan2(offsets[:, 1], offsets[:, 0])))
    return bool(np.mean((np.abs(np.angle(steps / expected)) < 0.3) & (steps != 0)) >= 0.75)


def _placed(
    texts: dict[int, str],
    users: Floats,
    radii: Floats,
    offsets: Floats,
    stations: Floats,
    height: float,
    corners: Floats,
) -> dict[int, tuple[str, float, float]]:
    """Put each label beside its user, away from the BS if there is room. Drop it if none is."""
    taken = [(point, np.full(2, 0.9 * radius)) for point, radius in zip(users, radii, strict=True)]
    taken += [(point, np.full(2, 0.9 * height)) for point in stations]
    labels = {}
    for user, text in texts.items():
        half = height * np.array([0.33 * len(text), 0.5])
        away = np.arctan2(offsets[user, 1], offsets[user, 0])
        for turn in away + np.pi / 4 * np.array([0, 1, -1, 2, -2, 3, -3, 4]):
            direction = np.array([np.cos(turn), np.sin(turn)])
            centre = users[user] + direction / np.abs(direction).max() * (half + radii[user])
            is_inside = (corners[0] <= centre - half).all() and (centre + half <= corners[1]).all()
            if is_inside and all((np.abs(centre - at) >= half + size).any() for at, size in taken):
                taken.append((centre, half))
                labels[user] = text, float(centre[0]), float(centre[1])
                break
    return labels
