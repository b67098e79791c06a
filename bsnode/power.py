"""Table I, power control thread, the BS's half: transmit the powers that the users demand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bsnode.beams import Served
from bsnode.change import relative_change
from bsnode.coordination.corrections import Measured
from bsnode.csi import OwnUsers
from cellbeam.arrays import Complexes, Floats, from_db
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.gains import beam_gains
from cellbeam.scenarios.settings import Settings
from protocol.wire.fields import MAX_VALUE
from protocol.wire.gain_report import unpack_table
from protocol.wire.messages import PowerDemand

_REMEMBERED_REVISIONS = 256
SLEW_STEP_S = 0.02  # no more than this time's rise is saved up


@dataclass(frozen=True)
class OnAir:
    revision: int
    users: tuple[int, ...]
    beams: Complexes
    power_w: Floats


def heard_by_demand_w(
    settings: Settings, target: float, demand: PowerDemand, at: int, sent_w: float
) -> float:
    """The interference and noise that the user at this place of a demand must have measured."""
    heard_w = demand.power_w[at] * demand.gains[at] / target
    if settings.algorithm == "paper":
        return heard_w * (1 + target) - float(sent_w) * demand.gains[at]
    return heard_w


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
    def __init__(
        self,
        settings: Settings,
        antennas: int,
        first_revision: int,
        cap_w: float,
        slew_db_per_s: float | None,
    ) -> None:
        self._settings, self._cap_w, self._slew_db_per_s = settings, cap_w, slew_db_per_s
        self._ceiling = float(from_db(settings.ceiling_db))
        self.on_air = OnAir(first_revision, (), np.empty((0, antennas), complex), np.empty(0))
        self.is_short = False  # by the cap or the ceiling, and by more than its users can tell
        self.is_held = False  # by the budget, under the cap
        self.is_slewing = False  # it would rise faster than it may
        self._slewed_s = -math.inf
        self.unmet_demand = 0.0
        self._history: dict[int, OnAir] = {}
        self.measured: dict[int, Measured] = {}
        self._gains: tuple[OwnUsers, Complexes, Floats] | None = None
        self._trust = 1.0
        self._last_step: Floats | None = None
        self._planned_w: Floats | None = None
        self._planned_revision = 0  # the first that had that plan on air

    @property
    def has_exact_csi(self) -> bool:
        """Whether its matrices are exact, as far as the users' own gains show."""
        return all(abs(user.gain_factor - 1) <= 1e-6 for user in self.measured.values())

    @property
    def is_exact(self) -> bool:
        return self._settings.report_threshold_db is None and self.has_exact_csi

    def follows_plan(self, served: Served) -> bool:
        return served.aim.planned_w is not None and self.is_exact

    def update(
        self,
        served: Served,
        demands: Mapping[str, PowerDemand],
        budget_w: float,
        least_change: float,
        now_s: float,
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
        self.measured = {user: self.measured[user] for user in own.ids if user in self.measured}
        unmeasured = zip(own.lone_power_w.tolist(), own.noise_w.tolist(), strict=True)
        rows = [
            self.measured.get(user, (lone_w, 1.0, noise_w, 0.0, noise_w))[:5]
            for user, (lone_w, noise_w) in zip(own.ids, unmeasured, strict=True)
        ]
        measured = np.array(rows).reshape(-1, 5).T
        is_new_plan = self.follows_plan(served) and served.aim.planned_w is not self._planned_w
        if is_new_plan:
            self._planned_w, self._planned_revision = served.aim.planned_w, self.on_air.revision + 1
        elif not self.follows_plan(served):
            self._planned_w = None
        if served.aim.planned_w is not None and served.aim.share != 1 and not self.is_exact:
            # At the limit, demands would wander off. The corrections close the loop instead.
            power_w = np.minimum(served.aim.planned_w, MAX_VALUE)
        elif self._planned_w is not None and not self._has_measured_plan(demands):
            # Near the limit, demands alone would take hundreds of steps to come this far.
            power_w = np.minimum(self._planned_w, MAX_VALUE)
        else:
            power_w = self._wanted_w(served, gains, *measured) if own.ids else np.empty(0)
        total_w = sum(power_w.tolist())
        cap_w, part_w = self._room_w(served, power_w)
        error = max((demand.error or 0.0 for demand in demands.values()), default=0.0)
        self.is_short = total_w > cap_w * (1 + max(error, self._settings.tol / 10))
        self.is_short |= served.aim.share == 1 and total_w > part_w * (1 + max(error, 1e-3))
        self.is_short |= bool((power_w >= self._most_w(own)).any())
        self.is_held = budget_w < min(total_w, cap_w)
        budget_w = self._slewed_w(min(budget_w, cap_w, part_w, total_w * (1 + 2e-13)), own, now_s)
        if total_w > budget_w * (1 - 1e-13):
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

    def _room_w(self, served: Served, power_w: Floats) -> tuple[float, float]:
        """The totals of such powers at which it fills a limit of its own, and a shared one."""
        kept, parts_w = served.users.kept, served.aim.parts_w or {}
        if not (kept.keys.size and power_w.any()):
            return self._cap_w, math.inf
        use = np.maximum(kept.forms.loads(served.beams) @ power_w / power_w.sum(), 1e-200)
        own_w = (kept.bounds_w / use)[~kept.are_shared].min(initial=self._cap_w)
        shared_w = np.array([parts_w.get(key, np.inf) for key in kept.keys.tolist()]) / use
        return float(own_w), float(shared_w.min())

    def _slewed_w(self, total_w: float, own: OwnUsers, now_s: float) -> float:
        """From silence, it starts at what its users would need with no interference."""
        if self._slew_db_per_s is None:
            return total_w
        elapsed_s, self._slewed_s = min(now_s - self._slewed_s, SLEW_STEP_S), now_s
        rise = 10 ** min(self._slew_db_per_s * elapsed_s / 10, 100)
        most_w = rise * float(self.on_air.power_w.sum()) or float(own.lone_power_w.sum())
        self.is_slewing = total_w > most_w * (1 + 1e-12)
        return min(total_w, most_w)

    def _most_w(self, own: OwnUsers) -> float:
        return min(self._ceiling * max(own.lone_power_w.tolist(), default=0.0), MAX_VALUE)

    def _has_measured_plan(self, demands: Mapping[str, PowerDemand]) -> bool:
        revisions = range(self._planned_revision, self.on_air.revision + 1)
        return any(demand.revision in revisions for demand in demands.values())

    def _take(
        self, own: OwnUsers, host: str, demand: PowerDemand, then: OnAir, gains: Floats | None
    ) -> None:
        if gains is None:
            gains = beam_gains(own.cell.correlations, then.beams)
        asked = {user: at for at, user in enumerate(demand.users)}
        table = unpack_table(demand.expected_w, len(demand.users), demand.sources).tolist()
        columns = {user: column for column, user in enumerate(then.users)}
        received_w = gains * then.power_w
        for row, user in enumerate(own.ids):
            if own.hosts[row] != host or user not in asked or user not in columns:
                continue
            at, column, target = asked[user], columns[user], float(own.cell.targets[row])
            demand_w, gain, noise_w = demand.power_w[at], demand.gains[at], float(own.noise_w[row])
            received_w[row, column] = 0.0
            in_cell_w = float(received_w[row].sum())
            heard_w = heard_by_demand_w(self._settings, target, demand, at, then.power_w[column])
            heard_w = min(max(heard_w, 1e-60), 1e60)
            gain_factor = min(max(gain / max(float(gains[row, column]), 1e-100), 1e-9), 1e9)
            others = dict(zip(demand.sources or (), table[at], strict=True))
            self.measured[user] = Measured(
                demand_w,
                gain_factor,
                heard_w,
                in_cell_w,
                noise_w,
                None if demand.sources is None else others,
                demand.error or 0.0,
                bool(demand.averaging),
            )

    def _wanted_w(
        self,
        served: Served,
        gains: Floats,
        demand_w: Floats,
        gain_factor: Floats,
        heard_w: Floats,
        in_cell_w: Floats,
        noise_w: Floats,
    ) -> Floats:
        own = served.users
        # A pinned user cannot reach its target, and chasing it would only drown everyone else.
        most_w = self._most_w(own)
        ceiling_w = np.where(served.pinned, np.minimum(own.lone_power_w, most_w), most_w)
        if self._settings.algorithm == "paper":
            return np.asarray(np.minimum(demand_w, ceiling_w))
        # Meet all demands together. The fixed point is still "power equals measured demand".
        # Wrong CSI may explain more interference than there is.
        explained_w = np.minimum(self._trust * in_cell_w, np.maximum(heard_w - noise_w, 0.0))
        is_heard = in_cell_w > 1e-9 * heard_w
        shares = np.where(is_heard, explained_w / (in_cell_w + ~is_heard), self._trust)
        believed = gains * shares[:, None]
        np.fill_diagonal(believed, gains.diagonal() * gain_factor)
        outside_w = np.maximum(heard_w - explained_w, np.minimum(heard_w, noise_w))
        targets = served.aim.share * own.cell.targets
        return Coupling.of(believed, targets, outside_w).bounded_fixed_point(ceiling_w)

    def _damp(self, step: Floats) -> None:
        """Shortens a step, since with wrong CSI the joint solve can overshoot for ever."""
        last, self._last_step = self._last_step, step
        if last is not None and step @ last < -0.5 * (last @ last):
            self._trust *= 0.8
