"""What the page shows, as JSON. It is worked out only when someone asks."""

import math
import secrets
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from cellbeam.arrays import Floats
from cellbeam.errors import printable
from protocol.peers import bs_index
from testbed.dashboard import health
from testbed.dashboard.levels import STATION_FIELDS, USER_FIELDS, Levels, station_levels
from testbed.dashboard.traces import Traces
from testbed.figures.ground import FEW_CELLS, Ground
from testbed.figures.history import History, reported_powers_and_duals
from testbed.figures.scene import Scene, cell_colours
from testbed.judging.monitor import Monitor
from testbed.judging.outcome import Outcome
from testbed.output.display import limits_summary, verdict_line

Json = dict[str, Any]

_MAX_FAR_LINKS = 200
_MAX_LIMITS = 50
_SENTENCES = {
    "optimal": "Every target is met, and no other beams could do it with less power.",
    "feasible": "Every target is met, but the power is not proven to be the least.",
    "infeasible": "It is proven that no beams and powers can meet all these targets.",
    "overloaded": "Some targets are missed. The estimated channels cannot meet them.",
    "not_converged": "Nothing is proven yet.",
}


class View:
    def __init__(self, monitor: Monitor) -> None:
        self.show(monitor)

    def show(self, monitor: Monitor) -> None:
        """Begin anew, with this monitor."""
        self.monitor = monitor
        self.__dict__.pop("_ground", None)
        self.history, self._rates = History(), health.Rates(monitor)
        self._levels = Levels(monitor)
        self._assessment: object = None
        self._picture: Json = {}

    def observe(self, now_s: float) -> None:
        """Call it after each tick of the monitor."""
        self.history.observe(self.monitor, now_s)
        self._rates.observe(now_s)
        if self.history.has_begun:
            self._levels.observe(now_s, self.history.now_s)

    def pulse(self, now_s: float) -> Json:
        """What changes even while the network is still."""
        nodes = health.node_healths(self.monitor, now_s)
        return {
            "verdict": self._verdict(now_s, nodes),
            "now_s": self.history.now_s,
            "nodes": [self._node(node) for node in nodes],
            "stations_dbm": _rounded(station_levels(self.monitor, now_s)),
            "monitor_dropped": dict(self.monitor.dropped),
            "backhaul": self.monitor.backhaul,
            **self._links(now_s),
        }

    def picture(self, now_s: float) -> Json:
        """The map and the charts. Its `revision` changes when they do."""
        if self._assessment is not self.monitor.assessment:
            self._assessment = self.monitor.assessment
            self._picture = {
                "revision": secrets.token_hex(8),
                "history": self._history(),
                **self._network(now_s),
            }
        return self._picture

    def traces(self, user: int, bs: int) -> Json:
        """One user's SINR and one BS's power over time. `user` is a place in the picture's list."""
        return {
            "now_s": self.history.now_s,
            "user": _trace(self._levels.users, user, USER_FIELDS),
            "bs": _trace(self._levels.stations, bs, STATION_FIELDS),
        }

    @cached_property
    def _ground(self) -> Ground:
        timeline = self.monitor.timeline
        return Ground.of(timeline.problem if timeline else self.monitor.assessment.truth)

    def _verdict(self, now_s: float, nodes: list[health.NodeHealth]) -> Json:
        outcome = Outcome.of_monitor(self.monitor, now_s)
        result, sentence = outcome.result, _SENTENCES[outcome.result.status]
        left_out = len(outcome.left_out)
        healths = Counter(node.health for node in nodes)
        if lost := healths["silent"] + healths["gone"]:
            sentence = f"{_counted(lost, 'node')} stopped reporting, so nothing can be proven."
        elif healths["waiting"]:
            sentence = f"Waiting to hear from {_counted(healths['waiting'], 'node')}."
        elif left_out and result.status in ("optimal", "feasible"):
            sentence = f"With {_counted(left_out, 'user')} left out, e{sentence[1:]}"
        elif outcome.sinr_accuracy_db is not None:
            sentence = "Every target is met, as closely as noisy measurements can tell."
        detail = verdict_line(outcome, with_time=False).partition(": ")[2]
        if result.status == "infeasible":  # the sentence has given the reason
            detail = detail.removeprefix(f"{outcome.reason}; ")
        return {
            "status": result.status,
            "sentence": sentence,
            "detail": detail,
            "total_power_w": result.total_power_w,
            "lower_bound_w": _number(result.lower_bound_w, 12),
            "algorithm": self.monitor.settings.algorithm,
            "objective": self.monitor.settings.objective,
        }

    def _node(self, node: health.NodeHealth) -> Json:
        return {
            "name": node.name,
            "health": node.health,
            "age_s": _number(node.age_s),
            "rates_per_s": _numbers(self._rates.sent_and_received_per_s(node) or ()),
            "dropped": node.counters.dropped if node.counters else {},
        }

    def _links(self, now_s: float) -> Json:
        near, counts = self._ground.near, Counter[str]()
        drawn: list[tuple[int, int, str, float | None, bool]] = []
        trips_s = health.link_round_trips_s(self.monitor, now_s)
        far_count = 0
        for (one, other), silence_s in health.link_silences_s(self.monitor, now_s).items():
            counts[state := health.freshness(self.monitor, silence_s)] += 1
            if not (is_near := bool(near[one, other])):
                is_news = len(near) <= FEW_CELLS or state in ("late", "stale")
                if not is_news or (far_count := far_count + 1) > _MAX_FAR_LINKS:
                    continue
            known_s = None if silence_s == health.NEVER_S else _number(silence_s, 2)
            drawn.append((one, other, state, known_s, is_near))
        return {
            "links": drawn,
            "link_counts": counts,
            "link_round_trips_s": [_number(trips_s.get(link[:2]), 3) for link in drawn],
            "round_trip_range_s": _numbers([f(trips_s.values()) for f in (min, max) if trips_s]),
        }

    def _history(self) -> Json:
        curves = self.history.curves()
        return {
            "users": self.history.users.tolist(),
            "time_s": [round(time_s, 4) for time_s in curves.time_s.tolist()],
            "total_power_w": _numbers(curves.total_power_w.tolist()),
            "lower_bound_w": _numbers(curves.lower_bound_w.tolist()),
            "duals": [_numbers(line) for line in curves.duals.tolist()],
        }

    def _network(self, now_s: float) -> Json:
        outcome = Outcome.of_monitor(self.monitor, now_s)
        problem, result, ground = outcome.problem, outcome.result, self._ground
        scene = Scene.of(outcome, ground, silent_stations(self.monitor, now_s))
        _, duals = reported_powers_and_duals(self.monitor)
        # The page draws on a canvas 1000 wide or high, with y downward.
        scale = 1000 / float(np.ptp(scene.corners, axis=0).max())
        top_left = np.array([scene.corners[0, 0], scene.corners[1, 1]])

        def on_canvas(points: Floats) -> Any:
            return np.round((points - top_left) * [scale, -scale], 1).tolist()

        users = [
            {
                "name": printable(problem.user_label(user)),
                "at": at,
                "bs": int(result.serving_bs[user]),
                "state": scene.states[user],
                "in_conflict": user in result.conflict_users,
                "sinr_db": _number(result.sinr_db[user], 6),
                "target_db": _number(problem.sinr_target_db[user], 6),
                "power_w": _number(result.power_w[user]),
                "dual": _number(duals[user]),
            }
            for user, at in enumerate(on_canvas(scene.users))
        ]
        for user, radii in scene.lobes.items():
            users[user]["lobe"] = np.round(radii * scale, 1).tolist()
        for user, (text, *centre) in scene.labels.items():
            users[user]["label"] = text, on_canvas(np.array(centre))
        return {
            "size": (np.ptp(scene.corners, axis=0) * scale).tolist(),
            "metres_per_unit": 1 / scale if ground.is_map else None,
            "spacing": ground.spacing * scale,
            "text_height": scene.text_height * scale,
            "antennas": problem.antenna_count,
            "stations": on_canvas(ground.stations),
            "colours": cell_colours(problem.bs_count),
            "cells": [on_canvas(cell) for cell in ground.cells],
            "users": users,
            "limits": _limits(outcome) if result.limits else None,
        }


def _limits(outcome: Outcome) -> Json:
    dearest = [
        {
            "label": limit.label,
            "share": _number(share),
            "use_w": _number(limit.use_w),
            "bound_w": _number(limit.bound_w),
            "used": _number(limit.use_w / limit.bound_w),
            "price": _number(limit.price),
        }
        for limit, share in outcome.dearest_limits[:_MAX_LIMITS]
    ]
    return {"summary": limits_summary(outcome), "dearest": dearest}


def silent_stations(monitor: Monitor, now_s: float) -> set[int]:
    return {bs_index(name) for name in monitor.silent(now_s) if monitor.peers[name].role == "bs"}


def _trace(traces: Traces, subject: int, fields: tuple[str, ...]) -> Json:
    times_s, levels = traces.of(subject)
    named = zip((*fields, "least", "most"), _rounded(levels), strict=True)
    since_s, time_s = times_s.round(4).tolist()
    return {"since_s": since_s, "time_s": time_s, **dict(named)}


def _rounded(levels_db: Floats) -> Any:
    rounded = levels_db.round(3).astype(object)
    rounded[~np.isfinite(levels_db)] = None
    return rounded.tolist()


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _number(value: float | None, digits: int = 4) -> float | None:
    """Strict JSON has no infinity."""
    return float(f"{value:.{digits}g}") if value is not None and math.isfinite(value) else None


def _numbers(values: Iterable[float]) -> list[float | None]:
    return [_number(value) for value in values]
