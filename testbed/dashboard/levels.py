"""What each user measures and what each base station transmits, now and over time."""

import math
from dataclasses import replace

import numpy as np

from cellbeam.arrays import Floats
from protocol.peers import bs_index
from testbed.dashboard.traces import Traces
from testbed.figures.history import reported_powers_and_duals, sample_spacing_s
from testbed.judging.assessment import Snapshot
from testbed.judging.monitor import Monitor
from testbed.judging.readings import claims

USER_FIELDS = "measured_db", "predicted_db", "target_db", "error_db"
STATION_FIELDS = "power_dbm", "cap_dbm"

_SPACING_PER_USER_S = 2e-4  # so that sampling stays a small share of the monitor's time
_PATIENCE_S = 0.3  # for a measurement of the newest transmission


class Levels:
    """From the nodes' own statements, so it is the same for a sighted and a blind monitor."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self.users, self.stations = Traces(len(USER_FIELDS)), Traces(len(STATION_FIELDS))
        self._sinrs_db: dict[int, tuple[float, float, float]] = {}  # when, measured and predicted
        self._due_s = -math.inf

    def observe(self, now_s: float, time_s: float) -> None:
        """`time_s` is the same moment on the charts' axis."""
        if time_s >= self._due_s:
            least_s = _SPACING_PER_USER_S * self._monitor.assessment.truth.user_count
            self._due_s = time_s + max(sample_spacing_s(time_s), least_s)
            self.users.add(time_s, self._user_levels(now_s))
            self.stations.add(time_s, station_levels(self._monitor, now_s))

    def _user_levels(self, now_s: float) -> Floats:
        places, heard = self._monitor.assessment.places, _without_the_silent(self._monitor, now_s)
        on_air = {bs_index(name) for name in heard.stations}
        power_w, _ = reported_powers_and_duals(self._monitor)
        levels = np.full((len(places), len(USER_FIELDS)), np.nan)
        for user, claim in claims(heard).items():
            if (place := places.get(user)) is None:
                continue
            said = claim.statement
            # A new power with an old interference would draw a spike that nobody measured.
            if claim.is_current or now_s - self._sinrs_db.get(user, (-math.inf,))[0] > _PATIENCE_S:
                signal_w = float(power_w[place]) * said.gain * (claim.serving_bs in on_air)
                sinr = signal_w / said.interference_w if said.interference_w else 0.0
                predicted = sinr if said.predicted_sinr is None else said.predicted_sinr
                self._sinrs_db[user] = now_s, _db(sinr), _db(predicted)
            levels[place] = *self._sinrs_db[user][1:], said.sinr_target_db, said.error_db
        return levels


def station_levels(monitor: Monitor, now_s: float) -> Floats:
    """`[M, 2]`: each BS's power and cap in dBm, or NaN if it has none or that is not known."""
    truth = monitor.assessment.truth
    levels = np.full((truth.bs_count, len(STATION_FIELDS)), np.nan)
    if truth.max_power_w is not None:
        levels[:, 1] = [_dbm(cap_w) for cap_w in truth.max_power_w]
    for name, station in _without_the_silent(monitor, now_s).stations.items():
        if (bs := bs_index(name)) < truth.bs_count:
            levels[bs, 0] = _dbm(sum(station.power_w))
            if station.statement is not None:
                levels[bs, 1] = _dbm(station.statement.cap_w or math.inf)
    return levels


def _without_the_silent(monitor: Monitor, now_s: float) -> Snapshot:
    snapshot = monitor.snapshot(now_s)
    silent = set(snapshot.silent)
    heard = {name: report for name, report in snapshot.telemetry.items() if name not in silent}
    return replace(snapshot, telemetry=heard)


def _db(ratio: float) -> float:
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else math.nan


def _dbm(power_w: float) -> float:
    return _db(power_w) + 30
