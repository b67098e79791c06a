"""Total power, the lower bound and the duals over time, in a fixed block of memory."""

import math
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cellbeam.arrays import Floats, Indices
from cellbeam.certificate.bounds import lower_bound_w
from protocol.peers import MONITOR
from protocol.wire.messages import BsTelemetry
from testbed.judging.monitor import Monitor

if TYPE_CHECKING:
    from protocol.transport.driver import Driver
    from testbed.runners.simulator import Simulation

MAX_FOLLOWED_USERS = 32
MAX_SAMPLES = 2400
_HOUR_S = 3600.0


class Curves(NamedTuple):
    """The last axis of each runs over the samples."""

    time_s: Floats
    total_power_w: Floats
    lower_bound_w: Floats
    duals: Floats  # a row for each followed user
    users: Indices  # the followed ones


class History:
    """A sample is added when something has changed, and holds until the next.

    Time counts from the first transmission that the monitor hears of.
    """

    def __init__(self) -> None:
        self.sample_count = 0
        self.users: Indices = np.empty(0, dtype=np.intp)  # whose duals are followed
        self.now_s = 0.0
        self._samples: Floats = np.empty((0, 3))  # a row holds one value of each curve
        self._origin_s: float | None = None
        self._due_s = -math.inf
        self._assessment: object = None
        self._bound: tuple[object, Floats, float] | None = None  # with its problem and duals
        self._is_frozen = False

    @property
    def has_begun(self) -> bool:
        return self._origin_s is not None

    def curves(self) -> Curves:
        columns = self._samples[: self.sample_count].T.copy()
        return Curves(columns[0], columns[1], columns[2], columns[3:], self.users)

    def follow_driver(self, driver: "Driver", monitor: Monitor) -> None:
        driver.after_tick.append(lambda: self.observe(monitor, time.monotonic()))

    def follow_simulation(self, simulation: "Simulation") -> None:
        def observe(*_: object) -> None:
            if isinstance(monitor := simulation.hosts[MONITOR].node, Monitor):
                self._sample(monitor, simulation.now_s, own_bound=True)

        simulation.taps.append(observe)
        simulation.after_assessment.append(observe)

    def freeze(self) -> None:
        """Stop following a network that runs on."""
        self._is_frozen = True

    def observe(self, monitor: Monitor, now_s: float) -> None:
        """Cheap enough for every tick: it only copies what the monitor already has."""
        if self._origin_s is None and any(
            isinstance(report, BsTelemetry) and report.users
            for report in monitor.telemetry.values()
        ):
            self._origin_s = now_s
        if self._origin_s is not None and not self._is_frozen:
            self._sample(monitor, now_s - self._origin_s, own_bound=False)

    def _sample(self, monitor: Monitor, time_s: float, own_bound: bool) -> None:
        self.now_s, assessment = time_s, monitor.assessment
        if time_s < self._due_s and assessment is self._assessment:
            return
        self._due_s, self._assessment = time_s + sample_spacing_s(time_s), assessment
        result, count = assessment.result, assessment.truth.user_count
        if not self.users.size:
            self.users = np.linspace(0, count - 1, min(count, MAX_FOLLOWED_USERS)).astype(np.intp)
            # Written once now, so that the process does not grow as the rows fill.
            self._samples = np.full((MAX_SAMPLES, 3 + len(self.users)), np.nan)
        power_w, duals = reported_powers_and_duals(monitor)
        bound_w = result.lower_bound_w
        # A short run is over between two assessments, and in virtual time a bound delays nobody.
        if own_bound and monitor.timeline and result.status == "not_converged":
            last = self._bound
            if last is None or last[0] is not assessment.truth or (last[1] != duals).any():
                self._bound = last = assessment.truth, duals, lower_bound_w(assessment.truth, duals)
            bound_w = last[2]
        self._add(np.array([time_s, power_w.sum(), bound_w, *duals[self.users]]))

    def _add(self, sample: Floats) -> None:
        samples, count = self._samples, self.sample_count
        if count and np.array_equal(sample[1:], samples[count - 1, 1:]):
            return
        if count == len(samples):
            kept = samples[worth_keeping(samples[:, 0])]
            count = len(kept)
            samples[:count] = kept
        samples[count], self.sample_count = sample, count + 1


def reported_powers_and_duals(monitor: Monitor) -> tuple[Floats, Floats]:
    """The nodes' newest values. An assessment is older, and may hold a proof for its duals."""
    counted, places = monitor.assessment.result.admitted, monitor.assessment.places
    power_w, duals = np.zeros(len(counted)), np.zeros(len(counted))
    for report in monitor.telemetry.values():
        if isinstance(report, BsTelemetry):
            for user, sent_w, dual in zip(report.users, report.power_w, report.duals, strict=True):
                if user in places and counted[places[user]]:
                    power_w[places[user]], duals[places[user]] = sent_w, dual
    return power_w, duals


def sample_spacing_s(time_s: float) -> float:
    return min(max(0.02 * time_s, 0.001), 0.1)


def worth_keeping(time_s: Floats, capacity: int = MAX_SAMPLES) -> Indices:
    """Enough samples for the first second, the whole run, the last hour and the last minute.

    They leave a good part of `capacity` free.
    """
    end_s = time_s[-1]
    early = 30 * np.log(np.clip(time_s, 1e-3, 1e6))
    recent = -100 * np.log1p(np.minimum(end_s - time_s, _HOUR_S) / 20)
    steps = np.array([early, 300 * time_s / max(end_s, 1e-3), recent])
    bins = np.floor(steps * capacity / MAX_SAMPLES)
    return np.flatnonzero(np.diff(bins, append=np.inf).any(axis=0))  # the last in each bin
