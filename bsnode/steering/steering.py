"""The states that a BS can be in, and the step that it takes once a round."""

import math
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np

from bsnode.backhaul import Neighbourhood, Statement
from bsnode.beams import Aim, Proof, Served
from bsnode.change import relative_change
from bsnode.duals import DualThread
from bsnode.steering import tuning
from bsnode.steering.admission import Admission
from bsnode.steering.guard import CapGuard
from bsnode.steering.limiter import Limiter
from bsnode.steering.model import Limit, Model, Point
from bsnode.steering.patience import Patience
from bsnode.steering.shared import Finding, SharedModel, evidence_of, sheet_part
from bsnode.steering.sheet import beam_part
from bsnode.steering.stillness import Stillness
from bsnode.steering.strain import StrainGauge
from bsnode.steering.view import View, gather
from cellbeam.arrays import Floats, from_db
from cellbeam.scenarios.settings import Settings
from protocol.peers import bs_index
from protocol.wire.messages import DualUpdate
from protocol.wire.sheet import MAX_SHEET_USERS, MAX_SHEETS, Sheet


class State(Enum):
    PLAIN = "plain"  # it answers the neighbours' duals, which is slow but proven to converge
    LOCAL = "local"  # it models its neighbours, and takes the rest of the network as given
    SHARED = "shared"  # it models the whole network, and so its caps and overload too


class Steering:
    def __init__(self, bs: int, settings: Settings, cap_w: float, station_count: int) -> None:
        self._bs, self._settings = bs, settings
        self._is_max_min = settings.objective == "max-min"
        self.can_widen = station_count <= MAX_SHEETS
        self.has_model = settings.algorithm == "fast" and settings.lookahead
        self.state, self.aim, self.statement = State.PLAIN, Aim(), Statement()
        self.admission, self.limiter = Admission(bs), Limiter()
        self.guard = CapGuard(cap_w, settings)
        self.change = 0.0  # of the duals in the last step; 0 if the beams stay as they are
        self.holds_air = False  # while a barred user is on trial, here or next door
        self.round_s = 0.0  # for news to cross all that it models
        self.still_s, self._due_s = -math.inf, math.inf
        self._moved = -math.inf, 0.0  # when the duals last moved, and by how much
        self._shared, self._gauge = SharedModel(settings), StrainGauge(bs)
        self._stillness, self._patience = Stillness(), Patience()
        self._beam_part: dict[str, Any] = {}
        self._model_part: dict[str, Any] = {}
        self._levels: Floats = np.empty(0)  # the duals and price behind the present beams
        self._is_stressed = self._is_max_min  # its neighbours' sheets alone do not suffice
        self._is_wide = False
        self._has_beams = False  # that the model expects to reach the aim
        self._upset_s = -math.inf  # when a user last came or went
        self._keys = b""
        self._proof: Proof | None = None

    def step(self, dual: DualThread, around: Neighbourhood, now_s: float, new_csi: bool) -> None:
        """Moves the duals, the price and the beams, and decides what to say and whom to serve."""
        self.change = math.inf if new_csi else 0.0
        if (keys := dual.keys.tobytes()) != self._keys:
            self._keys, self._upset_s = keys, now_s
        self.guard.review(now_s, self.round_s)
        reported = dual.reported(around.heard)
        view = self._view(dual, around, reported, now_s, new_csi)
        self._enter(self._state_for(view), dual)
        self.round_s = around.round_s * (view.hops if view and self.state is State.SHARED else 1)
        finding, self._has_beams = None, False
        with np.errstate(all="ignore"):  # a peer's sheet may be absurd
            try:
                if view and self.state is State.SHARED:
                    finding = self._shared_step(dual, view, now_s)
                elif view and self.state is State.LOCAL:
                    self._local_step(dual, view, reported)
            except (ArithmeticError, np.linalg.LinAlgError):
                self._enter(State.PLAIN, dual)
        if self.state is State.PLAIN:
            self._plain_step(dual, reported)
        if self.change and view:
            self._beam_part = beam_part(dual, dual.weights)
        self._review(dual, around, view, finding, now_s)

    @property
    def due_s(self) -> float:
        """When to step again, even with no news."""
        return min(self._due_s, self.guard.due_s(self.round_s))

    def is_settled(self, now_s: float) -> bool:
        return now_s >= self.still_s and self.guard.is_content

    def most_w(self, served: Served) -> float:
        return min(self.guard.cap_w, self.limiter.most_w(float(served.users.lone_power_w.sum())))

    def dead_band(self, now_s: float, has_plan: bool) -> tuple[float, float]:
        """The least change of power worth making, and until when.

        Refining powers far beyond the beams' next change would be wasted.
        """
        least = self._settings.quiet_change if self.aim.share == 1 else self._settings.tol / 10
        moved_s, change = self._moved
        if now_s >= (until_s := moved_s + 1.5 * self.round_s):
            return least, math.inf
        return max(least, change**2 if has_plan else min(change, 0.1) / 30), until_s

    def note_demand(self, served: Served, wanted_w: Floats, now_s: float) -> bool:
        """Returns whether that calls for a step."""
        self.limiter.note_power(float(wanted_w.sum()), float(served.users.lone_power_w.sum()))
        if math.isinf(self.guard.cap_w):
            return False
        guard, before = self.guard, self._alarms()
        guard.note_demand(wanted_w, now_s)
        must_bar = guard.is_exhausted and self._settings.admit
        return must_bar or (before != self._alarms() and now_s >= self.still_s)

    def _alarms(self) -> tuple[bool, bool]:
        return self.guard.is_over and not self._is_stressed, self.guard.is_exhausted

    def _view(
        self, dual: DualThread, around: Neighbourhood, reported: Floats, now_s: float, new: bool
    ) -> View | None:
        is_resting = now_s < self._patience.rest_ends_s
        if not self.has_model or is_resting or len(dual.keys) > MAX_SHEET_USERS:
            return None
        if dual.own.ids and not dual.duals.any():
            dual.update(reported, dual.price)  # there are no beams yet to make a model of
        elif not dual.duals.all():
            dual.follow(np.where(dual.weights > 0, dual.weights, reported), dual.price)
        reported[: len(dual.duals)] = dual.duals
        if new or self.statement.sheet is None:
            self.change = math.inf
        updates = self._sharing(around)
        sheets = [update.sheet for update in updates.values() if update.sheet]
        self._is_wide |= self.can_widen and (self._is_stressed or any(s.wide for s in sheets))
        own = self._sheet(beam_part(dual, reported), around)
        return gather(own, updates, wide=self._is_wide)

    def _sharing(self, around: Neighbourhood) -> Mapping[int, DualUpdate]:
        """Max-min has no plain form, so it goes on with a silent neighbour's last sheet."""
        if self._is_max_min:
            return {bs_index(name): update for name, update in around.heard.items()}
        return around.live

    def _state_for(self, view: View | None) -> State:
        if view is None:
            return State.PLAIN
        if view.is_whole:
            return State.SHARED
        is_stuck = self._is_stressed and (view.is_blocked or not self.can_widen)
        return State.PLAIN if is_stuck and not self._is_max_min else State.LOCAL

    def _enter(self, state: State, dual: DualThread) -> None:
        if state is not self.state:
            self.guard.start_over(dual.price if state is State.PLAIN else None)
            self._gauge = StrainGauge(self._bs)
            self.state, self._model_part, self.change = state, {}, math.inf

    def _has_moved(self, weights: Floats, price: float, quiet: float) -> bool:
        levels = np.append(weights, price)
        change = max(self.change, relative_change(self._levels, levels))
        if change > quiet:
            self._levels, self.change = levels, change
        return change > quiet

    def _plain_step(self, dual: DualThread, reported: Floats) -> None:
        dual.update(reported, self.guard.squeeze.value)
        self._has_moved(dual.duals, dual.price, self._settings.quiet_change)
        self._aim_at(1.0)

    def _aim_at(self, share: float) -> None:
        if self.aim.share != share or self.aim.planned_w is not None:
            self.aim = Aim(share)

    def _local_step(self, dual: DualThread, view: View, reported: Floats) -> None:
        """One step on this BS's own duals. With no neighbour's sheet, it is the plain update."""
        sheets = [sheet for sheet in view.sheets if sheet.bs == self._bs or not sheet.draft]
        goal = min(self.aim.share, 1.0) if self._is_max_min else 1.0
        weights, share = reported, 1.0
        self._aim_at(goal)
        if dual.own.ids and len(sheets) > 1:
            model, most_rise = Model.of(sheets), float(from_db(self._settings.ceiling_db))
            point = model.solve(model.stated_prices, goal, most_rise, math.inf)
            weights, share = _duals_for(dual, point, reported), point.share
            self._is_stressed |= point.limit is Limit.CEILING
            self._has_beams = point.limit is Limit.NONE
        if self._has_moved(weights, dual.price, self._settings.quiet_change):
            (dual.update if share == 1 else dual.follow)(weights, dual.price)
        self._is_stressed |= bool(dual.pinned.any()) and self.change < tuning.CALM

    def _shared_step(self, dual: DualThread, view: View, now_s: float) -> Finding | None:
        if not any(sheet.user_count for sheet in view.sheets):
            self._aim_at(1.0)
            return None
        phase, finding = self._shared.phase, self._shared.step(view, now_s)
        if phase != self._shared.phase:
            self._proof = Proof(dual.weights, self.aim.share) if self._shared.phase % 2 else None
        point, count = finding.point, len(dual.own.ids)
        weights = _duals_for(dual, point, np.zeros(len(dual.keys)))
        price = float(point.prices[point.model.places[self._bs]]) if count else 1.0
        quiet = self._quiet_at(point.limit)
        if self._has_moved(np.r_[point.duals, point.prices, point.share], price, quiet) or (
            dual.has_all_matrices and finding.roster != self._model_part.get("roster")
        ):
            self.change = max(self.change, 2 * quiet)
            dual.follow(weights, price)
            self._model_part = sheet_part(finding, dual, self._bs)
        planned_w = point.power_w[point.model.find(dual.keys[:count])[0]]
        last_w = self.aim.planned_w
        if self.change or last_w is None or relative_change(last_w, planned_w) > quiet:
            # Duals at the caps are a proof themselves.
            proof = self._proof if point.limit is Limit.CEILING else None
            self.aim = Aim(point.share, planned_w, proof)
        self._has_beams = not finding.is_searching
        self._is_stressed |= price > 1 or point.limit in (Limit.CAPS, Limit.CEILING)
        return finding

    def _quiet_at(self, limit: Limit) -> float:
        """A common share need not be known as exactly as powers near the feasibility limit."""
        return self._settings.quiet_change if limit is Limit.NONE else self._settings.tol / 10

    def _review(
        self,
        dual: DualThread,
        around: Neighbourhood,
        view: View | None,
        finding: Finding | None,
        now_s: float,
    ) -> None:
        settings, stillness = self._settings, self._stillness
        stillness.note(math.inf if around.is_awaited else self.change, now_s)
        if self.change:
            self._moved = now_s, self.change
        self.still_s = stillness.from_s(0.0, self.round_s)
        calm_s = stillness.from_s(tuning.CALM, self.round_s)
        if (
            (self._has_beams and self.change < tuning.NEAR)
            or now_s >= calm_s
            or settings.algorithm != "fast"
        ):
            self.limiter.lift()
        else:
            may_grow = not (finding and finding.is_searching) and not around.is_awaited
            self.limiter.hold(now_s, self.round_s, may_grow=may_grow)
        if view and self.state is not State.PLAIN:
            self._review_patience(view, now_s)
        if settings.admit:
            self._review_admission(dual, around, view, finding, now_s)
        self.holds_air = self.admission.holds_air or any(u.trying for u in around.live.values())
        self._review_guard(finding, now_s)
        self._is_stressed |= self.guard.is_over and (now_s >= calm_s or self.change < tuning.CALM)
        times_s = calm_s, self.still_s, self.admission.due_s, self._shared.due_s
        self._due_s = min((at_s for at_s in times_s if at_s > now_s), default=math.inf)
        if self.change and self.state is not State.PLAIN:
            self._due_s = min(self._due_s, now_s + around.round_s)
        self.statement = Statement(
            sheet=self._sheet(self._beam_part, around) if view else None,
            known=view.sheets if view else (),
            wanted=view.wanted if view else {},
            strain=self._gauge.strain if settings.admit else None,
            trying=self.admission.holds_air,
        )

    def _review_guard(self, finding: Finding | None, now_s: float) -> None:
        guard, is_still = self.guard, now_s >= self.still_s
        if self.holds_air or math.isinf(guard.cap_w):
            guard.stand_by()
        elif self.state is State.PLAIN:
            guard.trust(now_s, None, is_short=False, is_still=is_still)
        elif finding is None or (place := finding.point.model.places.get(self._bs)) is None:
            guard.stand_by()
        else:
            point = finding.point
            is_short = point.limit is not Limit.NONE
            guard.trust(now_s, point.bs_power_w[place], is_short=is_short, is_still=is_still)

    def _review_patience(self, view: View, now_s: float) -> None:
        patience = self._patience
        patience.count(view, has_moved=self.change > 0, is_still=now_s >= self.still_s)
        self._is_wide |= self.can_widen and patience.rounds > tuning.LOCAL_ROUNDS
        if not self._is_max_min:
            patience.rest_if_spent(view.hops, now_s, self.round_s)

    def _review_admission(
        self,
        dual: DualThread,
        around: Neighbourhood,
        view: View | None,
        finding: Finding | None,
        now_s: float,
    ) -> None:
        admission, is_still = self.admission, now_s >= self.still_s
        self._is_stressed |= any((update.strain or 0) > 1 for update in around.live.values())
        if self.state is State.PLAIN:
            excesses = self.guard.excesses(len(dual.own.ids))
            before = self._gauge.strain
            self._gauge.measure(dual.own.ids, dual.strains() if excesses is None else excesses)
            if around.is_sending_matrices or (self._gauge.strain > 1) != (before > 1):
                self._stillness.note(math.inf, now_s)
            calm_s = self._stillness.from_s(tuning.CALM, self.round_s)
            is_calm = now_s >= min(calm_s, self._upset_s + tuning.PATIENCE_ROUNDS * self.round_s)
            is_on_trial = admission.candidate is not None
            evidence = self._gauge.evidence(dual, around, is_calm=is_calm, is_on_trial=is_on_trial)
        elif view and self.state is State.SHARED:
            evidence = evidence_of(view, finding, self._bs, is_still=is_still)
        else:
            return
        is_late = now_s >= self._upset_s + tuning.LOCAL_ROUNDS * max(
            self.round_s, tuning.SHORTEST_STILL_S
        )
        admission.step(evidence._replace(is_still=is_still or is_late), now_s)

    def _sheet(self, beams: dict[str, Any], around: Neighbourhood) -> Sheet:
        sharing = self._sharing(around)
        return Sheet(
            bs=self._bs,
            cap_w=self.guard.stated_cap_w
            if self.state is State.SHARED
            else self.guard.cap_or_none_w,
            neighbours=tuple(sorted(bs for bs, update in sharing.items() if update.sheet)),
            phase=self._shared.phase or None,
            draft=around.is_awaited or None,
            wide=self._is_wide or None,
            blocked=(around.has_outsider and not self._is_max_min) or None,
            owes_trial=self.admission.owes_trial or None,
            has_candidate=self.admission.candidate is not None or None,
            **beams,
            **self._model_part,
        )


def _duals_for(dual: DualThread, point: Point, otherwise: Floats) -> Floats:
    if not (np.isfinite(point.duals).all() and point.duals.min() > 0 and point.share > 0):
        raise ArithmeticError
    places, found = point.model.find(dual.keys)
    return np.where(found, point.duals[places], otherwise)
