"""The truth about a network at each moment: who is present, their targets and their channels."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from cellbeam import limits
from cellbeam.arrays import Floats
from cellbeam.errors import InputError
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.channel_model import ChannelModel, Stations
from cellbeam.scenarios.settings import Table
from cellbeam.values import either_target_db

MOVE_STEP_S = 0.02  # a moving user's channels change this often

Coordinate = Annotated[float, Field(ge=-limits.MAX_DISTANCE_M, le=limits.MAX_DISTANCE_M)]
TargetDb = Annotated[float, Field(ge=-limits.MAX_TARGET_DB, le=limits.MAX_TARGET_DB)]
Position = tuple[float, float]

_KEYS_OF_ACTION = {"target": ("sinr_target_db",), "move": ("path_m", "speed_mps")}


class Event(Table):
    at_s: float = Field(ge=0, le=1e9)
    user: Annotated[int, Field(ge=0)] | str  # its number, or its name
    action: Literal["join", "leave", "target", "move"]
    sinr_target_db: TargetDb | None = None
    path_m: list[tuple[Coordinate, Coordinate]] | None = Field(default=None, min_length=1)
    speed_mps: float | None = Field(default=None, ge=1e-3, le=1e6)

    @model_validator(mode="before")
    @classmethod
    def _rate_as_sinr(cls, data: Any) -> Any:
        """Converted here, so that a node's file holds only keys that every release reads."""
        if not (isinstance(data, dict) and "rate_target_bps_hz" in data):
            return data
        keys = dict(data)
        target_db = either_target_db(keys.get("sinr_target_db"), keys.pop("rate_target_bps_hz"))
        return keys | {"sinr_target_db": np.asarray(target_db).tolist()}

    @model_validator(mode="after")
    def _keys_fit_the_action(self) -> Self:
        for action, keys in _KEYS_OF_ACTION.items():
            for key in keys:
                if action == self.action and getattr(self, key) is None:
                    raise ValueError(f'action = "{action}" needs {key}')
                if action != self.action and getattr(self, key) is not None:
                    raise ValueError(f'{key} goes with action = "{action}", not "{self.action}"')
        return self


class UserState(NamedTuple):
    present: bool
    sinr_target_db: float
    moved_to_m: Position | None  # None until the user first moves


class _Trip(NamedTuple):
    times_s: Floats
    points_m: Floats

    def position_m(self, time_s: float) -> Position:
        x_m, y_m = (float(np.interp(time_s, self.times_s, axis)) for axis in self.points_m.T)
        return x_m, y_m


class Timeline:
    """`problem` holds every user who is ever present, as each stands before any event."""

    def __init__(
        self, problem: Problem, events: Sequence[Event] = (), model: ChannelModel | None = None
    ) -> None:
        self.problem, self.model = problem, model
        numbered = [self._numbered(index, event) for index, event in enumerate(events)]
        self.events = sorted(numbered, key=lambda event: event.at_s)
        self._stories: dict[int, list[Event]] = {}
        self._trips: dict[int, list[_Trip]] = {}
        for event in self.events:
            self._stories.setdefault(int(event.user), []).append(event)
            if event.action == "move":
                self._plan_trip(event)
        ends_s = [trips[-1].times_s[-1] + MOVE_STEP_S for trips in self._trips.values()]
        self.end_s = float(max([0.0, *ends_s, *(event.at_s for event in self.events)]))

    def state(self, user: int, time_s: float) -> UserState:
        story = self._stories.get(user, ())
        comings = [event.action for event in story if event.action in ("join", "leave")]
        present, target_db = comings[:1] != ["join"], float(self.problem.sinr_target_db[user])
        for event in story:
            if event.at_s > time_s:
                break
            if event.action in ("join", "leave"):
                present = event.action == "join"
            elif event.sinr_target_db is not None:
                target_db = event.sinr_target_db
        return UserState(present, target_db, self._moved_to_m(user, _last_step_s(time_s)))

    def states(self, time_s: float) -> list[UserState]:
        return [self.state(user, time_s) for user in range(self.problem.user_count)]

    def next_change_s(self, time_s: float) -> float:
        changes_s = [event.at_s for event in self.events if event.at_s > time_s]
        step_s = _last_step_s(time_s)
        for trips in self._trips.values():
            if any(t.times_s[0] <= time_s and step_s < t.times_s[-1] for t in trips):
                changes_s.append(step_s + MOVE_STEP_S)
        return min(changes_s, default=math.inf)

    def problem_at(self, states: Sequence[UserState]) -> Problem:
        """Every user, present or not, with the target and channels of its state."""
        if not self.events:
            return self.problem
        problem = self.problem.with_targets([state.sinr_target_db for state in states])
        moved = [user for user, state in enumerate(states) if state.moved_to_m is not None]
        if moved and problem.user_positions_m is not None:
            positions_m = problem.user_positions_m.copy()
            positions_m[moved] = [states[user].moved_to_m for user in moved]
            assert self.model is not None
            # With no floor: whose link is a user's own changes as it is handed over.
            theirs = self.model.links(Stations.of(problem), positions_m[moved])
            links = problem.links.replacing(np.array(moved), theirs)
            return derived(problem, links=links, user_positions_m=positions_m)
        return problem

    def with_users(self, users: Sequence[int]) -> "Timeline":
        """The timeline of only these users, numbered anew from 0."""
        places = {user: place for place, user in enumerate(users)}
        events = [
            event.model_copy(update={"user": places[int(event.user)]})
            for event in self.events
            if event.user in places
        ]
        problem = self.problem.with_users(users)
        return Timeline(problem, events, self.model)

    def path_m(self, user: int, most_steps: int) -> Floats:
        """`[T, 2]`: where a user stands at each step of its trips. Long ones get longer steps."""
        trips, parts = self._trips.get(user, []), [np.empty((0, 2))]
        for trip, later in zip(trips, [*trips[1:], None], strict=False):
            first, last = (math.ceil(at_s / MOVE_STEP_S - 1e-6) for at_s in trip.times_s[[0, -1]])
            if later is not None:
                last = min(last, math.ceil(later.times_s[0] / MOVE_STEP_S - 1e-6) - 1)
            steps = np.linspace(first, last, min(max(last - first + 1, 0), most_steps)).round()
            axes = [np.interp(steps * MOVE_STEP_S, trip.times_s, axis) for axis in trip.points_m.T]
            parts.append(np.column_stack(axes))
        return np.concatenate(parts)

    def _numbered(self, index: int, event: Event) -> Event:
        problem, names = self.problem, self.problem.user_names or ()
        if isinstance(event.user, str) and event.user not in names:
            raise InputError(f"event[{index}].user: no user is named {event.user!r}")
        user = names.index(event.user) if isinstance(event.user, str) else event.user
        if user >= problem.user_count:
            raise InputError(
                f"event[{index}].user: there is no user {user}; "
                f"they are numbered from 0 to {problem.user_count - 1}"
            )
        needs = self.model, problem.bs_positions_m, problem.user_positions_m
        if event.action == "move" and any(need is None for need in needs):
            raise InputError(
                f"event[{index}]: users can move only under the channel model, "
                "not with channels from a problem file"
            )
        if event.action == "move" and self.model and self.model.is_drawn:
            raise InputError(
                f"event[{index}]: users cannot move under fading, whose one draw holds only "
                "where they stand; remove the move, or the fading"
            )
        return event.model_copy(update={"user": user})

    def _plan_trip(self, event: Event) -> None:
        assert event.path_m and event.speed_mps and self.problem.user_positions_m is not None
        user = int(event.user)
        start_m = self._moved_to_m(user, event.at_s) or self.problem.user_positions_m[user]
        points_m = np.array([start_m, *event.path_m], dtype=np.float64)
        legs_m = np.linalg.norm(np.diff(points_m, axis=0), axis=1)
        times_s = event.at_s + np.concatenate([[0.0], legs_m.cumsum()]) / event.speed_mps
        self._trips.setdefault(user, []).append(_Trip(times_s, points_m))

    def _moved_to_m(self, user: int, time_s: float) -> Position | None:
        begun = [trip for trip in self._trips.get(user, ()) if trip.times_s[0] <= time_s]
        return begun[-1].position_m(time_s) if begun else None


def _last_step_s(time_s: float) -> float:
    return math.floor(time_s / MOVE_STEP_S + 1e-6) * MOVE_STEP_S
