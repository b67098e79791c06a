"""Table I, power control thread, the BS's half: transmit the powers that the users demand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsnode.beams import Served
from bsnode.change import relative_change
from bsnode.csi import OwnUsers
from cellbeam.arrays import Complexes, Floats, from_db
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.gains import beam_gains
from cellbeam.scenarios.settings import Settings
from protocol.wire.fields import MAX_VALUE
from protocol.wire.messages import PowerDemand

_REMEMBERED_REVISIONS = 256


@dataclass(frozen=True)
class OnAir:
    revision: int
    users: tuple[int, ...]
    beams: Complexes
    power_w: Floats


class _Measured(NamedTuple):
    """What a user's last demand says, in terms that outlast the beams and powers it measured."""

    demand_w: float
    outside_w: float  # noise, and all interference that the cell's own CSI does not explain
    own_gain_factor: float  # measured over computed
    in_cell_factor: float  # how much of the computed in-cell interference is believed


def _as_demanded(served: Served, demands: Mapping[str, PowerDemand]) -> OnAir:
    """A guess at what was on air before a restart: the present beams, with the demands granted."""
    own = served.users
    asked_w = {
        (host, user): power_w
        for host, demand in demands.items()
        for user, power_w in zip(demand.users, demand.power_w, strict=True)
    }
    power_w = [asked_w.get(key, 0.0) for key in zip(own.hosts, own.ids, strict=True)]
    return OnAir(0, own.ids, served.beams, np.array(power_w))


class PowerThread:
    def __init__(self, settings: Settings, antennas: int, first_revision: int) -> None:
        self._settings = settings
        self._ceiling = float(from_db(settings.ceiling_db))
        self.on_air = OnAir(first_revision, (), np.empty((0, antennas), complex), np.empty(0))
        self.wanted_w: Floats = np.empty(0)  # before any budget
        self.unmet_demand = 0.0
        self._history: dict[int, OnAir] = {}
        self._measured: dict[int, _Measured] = {}
        self._gains: tuple[OwnUsers, Complexes, Floats] | None = None
        self._trust = 1.0
        self._last_step: Floats | None = None
        self._planned_w: Floats | None = None
        self._planned_revision = 0  # the first that had that plan on air

    @property
    def has_exact_csi(self) -> bool:
        """Whether its matrices are exact, as far as the users' own gains show."""
        return all(abs(user.own_gain_factor - 1) <= 1e-6 for user in self._measured.values())

    def follows_plan(self, served: Served) -> bool:
        is_complete = self._settings.report_threshold_db is None
        return served.aim.planned_w is not None and is_complete and self.has_exact_csi

    def update(
        self,
        served: Served,
        demands: Mapping[str, PowerDemand],
        budget_w: float,
        least_change: float,
    ) -> bool:
        """Set the powers for these beams, within a total. Returns whether the air changes."""
        own, beams = served.users, served.beams
        if self._gains is None or self._gains[0] is not own or self._gains[1] is not beams:
            self._gains = own, beams, beam_gains(own.cell.correlations, beams)
        gains = self._gains[2]
        earlier_life = None if self._history else _as_demanded(served, demands)
        for host, demand in demands.items():
            if (then := self._history.get(demand.revision, earlier_life)) is not None:
                gains_then = gains if then.beams is beams else None
                self._take(own, host, demand, then, gains_then)
        self._measured = {
            user: self._measured.get(user) or _Measured(lone_w, noise_w, 1.0, 1.0)
            for user, lone_w, noise_w in zip(
                own.ids, own.lone_power_w.tolist(), own.noise_w.tolist(), strict=True
            )
        }
        measured = np.array(list(self._measured.values())).reshape(-1, 4).T
        is_new_plan = self.follows_plan(served) and served.aim.planned_w is not self._planned_w
        if is_new_plan:
            self._planned_w, self._planned_revision = served.aim.planned_w, self.on_air.revision + 1
        elif not self.follows_plan(served):
            self._planned_w = None
        if self._planned_w is not None and not self._has_measured_plan(demands):
            # Near the limit, demands alone would take hundreds of steps to come this far.
            power_w = np.minimum(self._planned_w, MAX_VALUE)
        else:
            power_w = self._wanted_w(served, gains, *measured) if own.ids else np.empty(0)
        self.wanted_w = power_w
        if (total_w := sum(power_w.tolist())) > budget_w * (1 - 1e-13):
            power_w = power_w * (budget_w / total_w * (1 - 1e-13))
        share = served.aim.share if self._settings.objective == "max-min" else 1.0
        self.unmet_demand = min(relative_change(share * measured[0], power_w), MAX_VALUE)
        before = self.on_air
        if own.ids != before.users or is_new_plan or (own.ids and beams is not before.beams):
            self._trust, self._last_step = min(self._trust + 0.05, 1.0), None
        elif relative_change(before.power_w, power_w) <= least_change:
            return False
        elif not self.has_exact_csi:
            self._damp((power_w - before.power_w) / np.maximum(power_w + before.power_w, 1e-300))
        self.on_air = OnAir(before.revision + 1, own.ids, beams, power_w)
        self._history[self.on_air.revision] = self.on_air
        self._history.pop(self.on_air.revision - _REMEMBERED_REVISIONS, None)
        return True

    def _has_measured_plan(self, demands: Mapping[str, PowerDemand]) -> bool:
        revisions = range(self._planned_revision, self.on_air.revision + 1)
        return any(demand.revision in revisions for demand in demands.values())

    def _take(
        self, own: OwnUsers, host: str, demand: PowerDemand, then: OnAir, gains: Floats | None
    ) -> None:
        if gains is None:
            gains = beam_gains(own.cell.correlations, then.beams)
        asked = dict(zip(demand.users, zip(demand.power_w, demand.gains, strict=True), strict=True))
        columns = {user: column for column, user in enumerate(then.users)}
        received_w = gains * then.power_w
        for row, user in enumerate(own.ids):
            if own.hosts[row] != host or user not in asked or user not in columns:
                continue
            (demand_w, gain), column = asked[user], columns[user]
            received_w[row, column] = 0.0
            in_cell_w = float(received_w[row].sum())
            heard_w = min(max(demand_w * gain / float(own.cell.targets[row]), 1e-60), 1e60)
            # Wrong CSI may explain more interference than there is.
            explained_w = min(self._trust * in_cell_w, max(heard_w - float(own.noise_w[row]), 0.0))
            self._measured[user] = _Measured(
                demand_w,
                max(heard_w - explained_w, min(heard_w, float(own.noise_w[row]))),
                min(max(gain / max(float(gains[row, column]), 1e-100), 1e-9), 1e9),
                explained_w / in_cell_w if in_cell_w > 1e-9 * heard_w else self._trust,
            )

    def _wanted_w(
        self,
        served: Served,
        gains: Floats,
        demand_w: Floats,
        outside_w: Floats,
        own_gain_factor: Floats,
        in_cell_factor: Floats,
    ) -> Floats:
        own = served.users
        # A pinned user cannot reach its target, and chasing it would only drown everyone else.
        most_w = min(self._ceiling * max(own.lone_power_w.tolist()), MAX_VALUE)
        ceiling_w = np.where(served.pinned, np.minimum(own.lone_power_w, most_w), most_w)
        if self._settings.algorithm == "paper":
            return np.asarray(np.minimum(demand_w, ceiling_w))
        # Meet all demands together. The fixed point is still "power equals measured demand".
        believed = gains * in_cell_factor[:, None]
        np.fill_diagonal(believed, gains.diagonal() * own_gain_factor)
        targets = served.aim.share * own.cell.targets
        return Coupling.of(believed, targets, outside_w).bounded_fixed_point(ceiling_w)

    def _damp(self, step: Floats) -> None:
        """Shortens a step, since with wrong CSI the joint solve can overshoot for ever."""
        last, self._last_step = self._last_step, step
        if last is not None and step @ last < -0.5 * (last @ last):
            self._trust *= 0.8
