"""Each node's health and message rates, and how stale each backhaul link is."""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Literal

from protocol.peers import bs_index
from protocol.wire.messages import BsTelemetry, Counters
from testbed.judging.monitor import Monitor

Health = Literal["healthy", "waiting", "silent", "gone"]
Freshness = Literal["fresh", "late", "stale", "unknown"]

NEVER_S = 1e9  # what a BS reports for a neighbour that it has never heard


@dataclass(frozen=True)
class NodeHealth:
    name: str
    health: Health
    age_s: float | None  # since the monitor heard it; None if it never has
    counters: Counters | None


def node_healths(monitor: Monitor, now_s: float) -> list[NodeHealth]:
    silent, nodes = set(monitor.silent(now_s)), []
    for name, known_alive_s in monitor.known_alive_s.items():
        age_s = now_s - known_alive_s
        health: Health = "healthy"
        if age_s >= NEVER_S:
            health = "waiting"
        elif name in silent:
            health = "gone" if age_s >= monitor.settings.forget_s else "silent"
        counters = report.counters if (report := monitor.telemetry.get(name)) else None
        nodes.append(NodeHealth(name, health, None if health == "waiting" else age_s, counters))
    return nodes


def link_silences_s(monitor: Monitor, now_s: float) -> dict[tuple[int, int], float | None]:
    """For each pair of BSs, the longer that either has not heard the other.

    Only a healthy BS is believed, so it is None where neither end is.
    """
    silent = set(monitor.silent(now_s))
    indices = {name: bs_index(name) for name, peer in monitor.peers.items() if peer.role == "bs"}
    links: dict[tuple[int, int], float | None] = {}
    for name, report in monitor.telemetry.items():
        if not isinstance(report, BsTelemetry):
            continue
        for neighbour, silence_s in report.neighbour_silence_s.items():
            if neighbour in indices:
                ends = indices[name], indices[neighbour]
                pair = min(ends), max(ends)
                known_s = links.setdefault(pair, None)
                if name not in silent:
                    links[pair] = max(silence_s, known_s or 0.0)
    return links


def link_round_trips_s(monitor: Monitor, now_s: float) -> dict[tuple[int, int], float]:
    """For each pair of BSs that hear each other, the mean of what the healthy ends measure."""
    silent, ends_s = set(monitor.silent(now_s)), defaultdict[tuple[int, int], list[float]](list)
    indices = {name: bs_index(name) for name, peer in monitor.peers.items() if peer.role == "bs"}
    for name, report in monitor.telemetry.items():
        if isinstance(report, BsTelemetry) and name not in silent:
            for neighbour, trip_s in (report.round_trip_s or {}).items():
                if neighbour in indices:
                    ends = indices[name], indices[neighbour]
                    ends_s[min(ends), max(ends)].append(trip_s)
    return {pair: sum(trips_s) / len(trips_s) for pair, trips_s in ends_s.items()}


def freshness(monitor: Monitor, silence_s: float | None) -> Freshness:
    """A quiet link carries one keep-alive a period, so it is late once one has gone missing."""
    if silence_s is None:
        return "unknown"
    if silence_s >= monitor.settings.silence_s:
        return "stale"
    return "late" if silence_s > 1.5 * monitor.settings.keepalive_s else "fresh"


class Rates:
    """Frames a second over the last few keep-alive periods, from the nodes' own counters."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._looks: deque[dict[str, tuple[float, Counters]]] = deque(maxlen=4)
        self._due_s = float("-inf")

    def observe(self, now_s: float) -> None:
        if now_s >= self._due_s:
            self._due_s = now_s + max(self._monitor.settings.keepalive_s, 1.0)
            reports, known_alive_s = self._monitor.telemetry, self._monitor.known_alive_s
            self._looks.append(
                {name: (known_alive_s[name], report.counters) for name, report in reports.items()}
            )

    def sent_and_received_per_s(self, node: NodeHealth) -> tuple[float, float] | None:
        if node.health != "healthy" or (now := node.counters) is None:
            return None
        for look in self._looks:
            then_s, then = look.get(node.name, (float("inf"), now))
            span_s = self._monitor.known_alive_s[node.name] - then_s
            # A restart sets the counters back.
            if 0 < span_s < NEVER_S and then.sent <= now.sent and then.received <= now.received:
                return (now.sent - then.sent) / span_s, (now.received - then.received) / span_s
        return None
