"""Draws what goes wrong, and when."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from random import Random
from typing import Literal

from cellbeam.scenarios.settings import Settings
from protocol.peers import MONITOR, Peer

MAX_LOSS = 0.7
MAX_DELAY_S = 3.0
MIN_CLOCK_RATE = 0.8

PathKind = Literal["backhaul", "feedback", "telemetry"]


@dataclass(frozen=True)
class PathFaults:
    """How one kind of path treats packets. Delays vary, so packets overtake each other."""

    loss: float
    delay_s: float
    duplication: float
    straggling: float  # the share of packets that take up to seconds

    def delays_s(self, rng: Random) -> list[float]:
        if rng.random() < self.loss:
            return []
        copies = 1 + (rng.random() < self.duplication)
        return [
            rng.random() * (MAX_DELAY_S if rng.random() < self.straggling else 2 * self.delay_s)
            for _ in range(copies)
        ]


@dataclass(frozen=True)
class Outage:
    kind: Literal["crash", "pause"]
    node: str
    start_s: float
    end_s: float  # inf: gone for good


@dataclass(frozen=True)
class Twin:
    """A node is started a second time, and then one of the two is stopped."""

    node: str
    start_s: float
    end_s: float
    stops_the_older: bool


@dataclass(frozen=True)
class Partition:
    cut: frozenset[tuple[str, str]]  # sender, receiver
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Schedule:
    end_s: float  # every fault has ended, but for packets still on their way
    path_faults: Mapping[PathKind, PathFaults]
    outages: tuple[Outage, ...]
    partitions: tuple[Partition, ...]
    start_s: Mapping[str, float]
    settings: Mapping[str, Settings]
    clock_rates: Mapping[str, float]
    twins: tuple[Twin, ...] = ()

    @property
    def gone(self) -> list[str]:
        return [outage.node for outage in self.outages if math.isinf(outage.end_s)]


def log_uniform(rng: Random, least: float, most: float) -> float:
    return math.exp(rng.uniform(math.log(least), math.log(most)))


def draw_schedule(
    rng: Random, nodes: Mapping[str, Peer], settings: Settings, length_s: float
) -> Schedule:
    names = list(nodes)

    def span_s() -> tuple[float, float]:
        start_s = rng.uniform(0, 0.8 * length_s)
        return start_s, min(start_s + log_uniform(rng, 0.01, 2 * length_s), length_s)

    outages = [
        Outage(rng.choice(("crash", "crash", "pause")), rng.choice(names), *span_s())
        for _ in range(rng.randint(0, 4))
    ]
    if rng.random() < 0.06:
        victim = rng.choice([name for name in names if name != MONITOR])
        outages.append(Outage("crash", victim, span_s()[0], math.inf))
    twins = []
    if rng.random() < 0.15:
        # An outage belongs to one life, so it could not outlast that life's end.
        is_spared = (name := rng.choice(names)) not in {outage.node for outage in outages}
        twins.append(Twin(name, *span_s(), is_spared and rng.random() < 0.5))
    return Schedule(
        end_s=length_s,
        path_faults={
            "backhaul": _draw_path_faults(rng, 1.0),
            "feedback": _draw_path_faults(rng, 0.3),
            "telemetry": _draw_path_faults(rng, 1.0),
        },
        outages=tuple(outages),
        partitions=tuple(
            Partition(_draw_cut(rng, names), *span_s()) for _ in range(rng.randint(0, 2))
        ),
        start_s={name: rng.choice((0.0, 0.0, rng.uniform(0, 0.3))) for name in names},
        settings={name: _with_unequal_periods(rng, settings) for name in names},
        clock_rates={name: log_uniform(rng, MIN_CLOCK_RATE, 1 / MIN_CLOCK_RATE) for name in names},
        twins=tuple(twins),
    )


def _draw_path_faults(rng: Random, max_delay_s: float) -> PathFaults:
    def sometimes(most: float) -> float:
        return rng.uniform(0, most) if rng.random() < 0.6 else 0.0

    delay_s = log_uniform(rng, 5e-4, max_delay_s)
    return PathFaults(sometimes(MAX_LOSS), delay_s, sometimes(0.3), sometimes(0.15))


def _draw_cut(rng: Random, names: list[str]) -> frozenset[tuple[str, str]]:
    side = rng.sample(names, rng.randint(1, len(names) - 1))
    cut = {(inside, name) for inside in side for name in names if name not in side}
    is_two_way = rng.random() < 0.5
    return frozenset(cut | {(b, a) for a, b in cut} if is_two_way else cut)


def _with_unequal_periods(rng: Random, settings: Settings) -> Settings:
    periods = ("csi_period_s", "dual_period_s", "beam_period_s", "power_period_s")
    scaled = {key: getattr(settings, key) * log_uniform(rng, 0.5, 3.0) for key in periods}
    return settings.model_copy(update=scaled)
