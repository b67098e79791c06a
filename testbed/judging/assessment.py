"""What a judge is given and what it gives, whether or not it holds the true channels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from cellbeam.arrays import Complexes, Floats, Mask
from cellbeam.certificate.bounds import Certificate
from cellbeam.problem import Problem
from cellbeam.result import Result, Status
from protocol.peers import Peer, bs_index
from protocol.wire.messages import BsTelemetry, Telemetry

Places = Mapping[int, int]  # each user's place in the arrays, by its network-wide number


@dataclass(frozen=True)
class Snapshot:
    """The newest telemetry of each node."""

    telemetry: Mapping[str, Telemetry]
    silent: tuple[str, ...]  # never heard, or not lately
    gone: tuple[str, ...]  # those silent for so long that the network has forgotten them
    twins: tuple[str, ...] = ()  # running twice

    @cached_property
    def stations(self) -> dict[str, BsTelemetry]:
        return {name: t for name, t in self.telemetry.items() if isinstance(t, BsTelemetry)}


@dataclass(frozen=True)
class Assessment:
    result: Result
    reason: str  # why it is not `optimal`, in plain words
    truth: Problem  # every user, as it stands now; only an outline, where no channels are known
    present: Mask
    remaining_status: Status | None = None  # of the smaller network, when nodes are gone
    scenario_has_ended: bool = True
    extra_power_db: float | None = None  # what estimated channels cost over the true optimum
    duals_by: Literal["nodes", "monitor"] = "nodes"
    certified_on: Literal["true_channels", "reported_channels"] = "true_channels"
    sinr_accuracy_db: float | None = None  # under noisy measurements
    numbers: Sequence[int] | None = None  # of the users, unless they are 0, 1, …

    @property
    def places(self) -> Places:
        return places_of(self.numbers or range(self.truth.user_count))


@dataclass(frozen=True)
class Emitted:
    power_w: Floats
    beams: Complexes
    duals: Floats
    served: Mask
    stray: str | None  # a transmission that the truth has no place for


def places_of(numbers: Sequence[int]) -> Places:
    return {user: place for place, user in enumerate(numbers)}


def lost_users(
    truth: Problem, places: Places, nodes: Mapping[str, Peer], gone: Sequence[str]
) -> Mask:
    lost = np.zeros(truth.user_count, dtype=bool)
    for name in gone:
        if nodes[name].role == "bs":
            lost |= truth.serving_bs == bs_index(name)
        lost[[places[user] for user in nodes[name].users or () if user in places]] = True
    return lost


def rejected_users(truth: Problem, places: Places, snapshot: Snapshot) -> Mask:
    rejected = np.zeros(truth.user_count, dtype=bool)
    for name, station in snapshot.stations.items():
        for user in station.barred:
            if user in places and truth.serving_bs[places[user]] == bs_index(name):
                rejected[places[user]] = True
    return rejected


def emitted_to(truth: Problem, places: Places, snapshot: Snapshot, expected: Mask) -> Emitted:
    count, stray = truth.user_count, None
    power_w, duals, served = np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool)
    beams = np.zeros((count, truth.antenna_count), dtype=np.complex128)
    beams[:, 0] = 1.0
    for name, station in snapshot.stations.items():
        if (
            bs_index(name) >= truth.bs_count
            or station.antennas != truth.bs_antennas[bs_index(name)]
        ):
            stray = f"{name}, with {station.antennas} antennas, is not in the monitor's channels"
            continue
        for beam, user in enumerate(station.users):
            at = places.get(user)
            if at is not None and expected[at] and truth.serving_bs[at] == bs_index(name):
                power_w[at], duals[at] = station.power_w[beam], station.duals[beam]
                beams[at, : station.antennas], served[at] = station.beam_vectors[beam], True
            elif station.power_w[beam] > 0:
                stray = f"{name} transmits to user {user}, who is not known to be in its cell"
    return Emitted(power_w, beams, duals, served, stray)


def unready(snapshot: Snapshot, emitted: Emitted, expected: Mask, numbers: Sequence[int]) -> str:
    """Why there can be no verdict, whatever the numbers say."""
    if snapshot.twins:
        return f"{listed(snapshot.twins)} running twice"
    if silent := [name for name in snapshot.silent if name not in snapshot.gone]:
        return f"{listed(silent)} silent"
    if emitted.stray is not None:
        return emitted.stray
    if (unserved := np.flatnonzero(expected & ~emitted.served)).size:
        return f"user {numbers[unserved[0]]} is not yet served"
    if any(station.deciding for station in snapshot.stations.values()):
        return "the base stations are still deciding whom to admit"
    if not expected.any() and any(station.barred for station in snapshot.stations.values()):
        return "no user is admitted"
    return ""


def is_overloaded(snapshot: Snapshot) -> bool:
    return any(station.overloaded for station in snapshot.stations.values())


def status_of(certificate: Certificate, settled: bool, *, is_max_min: bool) -> tuple[Status, str]:
    if math.isinf(certificate.lower_bound_w):
        return "not_converged", "the duals show that the targets cannot be met"
    if certificate.optimal:
        return "optimal", ""
    if certificate.feasible:
        status: Status = "feasible" if settled else "not_converged"
        if is_max_min:
            return status, "the duals do not prove that no larger share can be had"
        return status, "every target is met, but the duals do not prove the power least"
    if math.isinf(certificate.upper_bound_w):
        return "not_converged", "the present beams cannot meet the targets"
    return "not_converged", "the powers have not settled on the targets"


def of_the_rest(assessment: Assessment, gone: Sequence[str]) -> Assessment:
    """Restates a verdict as one on the smaller network, since `gone` nodes leave users unserved."""
    result, rest = assessment.result, assessment.reason
    if result.status == "infeasible":
        rest = "the rest cannot all meet their targets"
    elif not rest:
        rest = "the rest are at their optimum" if result.admitted.any() else "no user is left"
    return replace(
        assessment,
        result=replace(result, status="not_converged"),
        reason=f"{listed(gone)} gone; {rest}",
        remaining_status=result.status,
    )


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return f"{', '.join(names[:4])}{more} {'is' if len(names) == 1 else 'are'}"
