"""Brings coordination its news once a round, and carries out what it decides."""

import math

import numpy as np

from bsnode.backhaul import Neighbourhood, Statement
from bsnode.beams import Aim
from bsnode.change import relative_change
from bsnode.coordination import tuning
from bsnode.coordination.corrections import Correction
from bsnode.coordination.news import News
from bsnode.coordination.plan import Plan
from bsnode.coordination.states import Mode, State
from bsnode.coordination.step import Effects, step
from bsnode.coordination.view import View, gather
from bsnode.duals import DualThread
from bsnode.gain_reports import ReportWriter
from bsnode.power import PowerThread
from cellbeam.arrays import Floats
from cellbeam.constraints import is_shared
from cellbeam.scenarios.settings import Settings
from protocol.wire.gain_report import MAX_REPORT_USERS


class Rounds:
    def __init__(self, bs: int, settings: Settings, cap_w: float | None, is_implied: bool) -> None:
        self._settings, self._writer = settings, ReportWriter(bs, cap_w, is_implied)
        self.shares_reports = settings.algorithm == "fast" and settings.lookahead
        self.state, self.aim, self.statement = State(), Aim(), Statement()
        self.effects: Effects | None = None
        self.view: View | None = None
        self._is_near_trouble, self._turned_s = False, -math.inf

    @np.errstate(all="ignore")  # a peer's report may be absurd
    def turn(
        self, dual: DualThread, power: PowerThread, around: Neighbourhood, now_s: float, new: bool
    ) -> Effects:
        """`new` says that matrices have changed."""
        settings, writer, before = self._settings, self._writer, self.state
        is_sharing = self.shares_reports and len(dual.keys) <= MAX_REPORT_USERS
        if (
            dual.own.kept.keys.size
        ):  # an older BS would misread a report with other limits than caps
            is_sharing &= all(
                u.sheet.trouble_hops is not None for u in around.heard.values() if u.sheet
            )
        around = around if is_sharing else around.without_reports()
        if new:
            self._correct(dual)
        reported = dual.reported(around.heard)
        if is_sharing and dual.own.ids and not dual.duals.any():
            dual.update(reported, dual.prices)  # there are no beams yet to make a model of
        elif is_sharing and not dual.duals.all():
            dual.follow(np.where(dual.weights > 0, dual.weights, reported), dual.prices)
        reported[: len(dual.duals)] = dual.duals
        own = writer.report(dual, reported, before.corrections, around)
        on_air_w = float(power.on_air.power_w.sum())
        self.view = view = gather(own, around.live, on_air_w)
        news = News(
            now_s=now_s,
            elapsed_s=now_s - self._turned_s,
            settings=settings,
            view=view,
            around=around,
            reported=reported,
            measured=power.measured,
            targets_db={user: target_db for user, (_, target_db) in dual.own.attached.items()},
            attached=dual.own.entries,
            on_air_w=on_air_w,
            is_short=power.is_short,
            is_held=power.is_held,
            is_exact=power.is_exact,
            has_new_matrices=new or self.effects is None,
            has_all_matrices=dual.has_all_matrices,
        )
        self._is_near_trouble, self._turned_s = news.is_near_trouble, now_s
        state, effects = self.state, self.effects = step(before, news)
        plan = effects.plan
        if effects.change:
            (dual.follow if view.is_whole else dual.update)(plan.weights, plan.own_prices)
            writer.note_plan(dual, plan, state.membership if view.is_whole else None)
        if state.moved_s == now_s or len(state.corrections) != len(before.corrections):
            self._correct(dual)
        self._aim(dual, view, effects)
        if is_sharing and settings.association == "best":
            writer.offers.update(dual, view, plan, state.moves, now_s)
        writer.note_standing(state, effects, news)
        report = (
            writer.report(dual, dual.weights, state.corrections, around) if is_sharing else None
        )
        self.statement = Statement(
            report=report,
            known=view.reports,
            wanted=view.wanted,
            relative_load=effects.relative_load if settings.admit else None,
            trying=state.holds_air,
        )
        return effects

    @property
    def is_deciding(self) -> bool:
        """Whether the verdict must wait for a trial."""
        return self.state.mode is Mode.TRYING or bool(self.effects and self.effects.trials.owed)

    @property
    def wants_measurements(self) -> bool:
        return self._is_near_trouble or bool(self.state.corrections)

    def _correct(self, dual: DualThread) -> None:
        rows = [self.state.corrections.get(user, Correction())[:2] for user in dual.own.ids]
        dual.correct(*np.array(rows).reshape(-1, 2).T)

    def _aim(self, dual: DualThread, view: View, effects: Effects) -> None:
        plan, last_w = effects.plan, self.aim.planned_w
        if not (view.is_whole and plan.model and plan.point):
            self.aim = self.aim if last_w is None else Aim()
            return
        planned_w = plan.point.power_w[plan.model.find(dual.keys[: len(dual.own.ids)])[0]]
        if effects.change or last_w is None or relative_change(last_w, planned_w) > plan.quiet:
            # Duals at the caps are a proof themselves, but not those at a bounded power.
            phase = self.state.phase
            is_bounded = plan.is_spent and phase.is_sharing and not plan.caps_bind
            parts_w = _parts_w(plan, view, planned_w) if plan.is_spent else None
            self.aim = Aim(plan.share, planned_w, phase.proof if is_bounded else None, parts_w)


def _parts_w(plan: Plan, view: View, planned_w: Floats) -> dict[int, float]:
    """Its planned use of each shared limit, and an even part of what is left or lacking."""
    if not (view.own.limits and plan.model and plan.point and len(planned_w)):
        return {}
    stated, limits = view.own.limits.numbers, plan.model.limits
    rows, own_w = plan.model.rows(stated.keys)[0], stated.loads @ planned_w
    total_w, bounds_w = limits.use_w(plan.point.power_w)[rows], limits.bounds_w[rows]
    spare_w = (bounds_w - total_w) / len(plan.model.reports)
    parts_w = np.where(spare_w > 0, own_w + spare_w, own_w * bounds_w / total_w) * (
        1 - tuning.PRECISION
    )
    return {
        k: w for k, w in zip(stated.keys.tolist(), parts_w.tolist(), strict=True) if is_shared(k)
    }
