"""Writes what a BS tells the others of its part in the model."""

import math
from typing import Any

import numpy as np

from bsnode.backhaul import Neighbourhood
from bsnode.coordination import tuning
from bsnode.coordination.corrections import Correction, Corrections, precision
from bsnode.coordination.news import News
from bsnode.coordination.plan import Plan
from bsnode.coordination.states import State
from bsnode.coordination.step import Effects
from bsnode.coordination.view import checksum
from bsnode.duals import DualThread
from bsnode.offers import Offers
from cellbeam.arrays import Floats
from cellbeam.constraints import is_shared
from cellbeam.engine.agreeing import near_limits
from protocol.wire.constraints import Pricing
from protocol.wire.fields import MAX_VALUE
from protocol.wire.gain_report import CALM_HOPS, GainReport


class ReportWriter:
    """Keeps the parts that cost time to work out, since each changes at its own times."""

    def __init__(self, bs: int, cap_w: float | None, is_implied: bool) -> None:
        self._bs, self._cap_w, self._is_implied = bs, cap_w, is_implied
        self._has_sources = self._is_beside_older = False
        self._aims = 1.0, 1.0  # the share of its own limits that it may plan for, and of shared
        self._model: dict[str, Any] = {}
        self.offers = Offers()
        self._standing: dict[str, Any] = {"cap_w": cap_w, "trouble_hops": CALM_HOPS}

    def report(
        self, dual: DualThread, weights: Floats, held: Corrections, around: Neighbourhood
    ) -> GainReport:
        """With `weights` as the duals."""
        own, pinned = dual.own, dual.pinned.tolist()
        kept, aims = own.kept, np.take(self._aims, own.kept.are_shared)
        values = np.concatenate([dual.cell.targets, dual.noise_w, weights, dual.gains.ravel()])
        return GainReport(
            bs=self._bs,
            user_count=len(own.ids),
            columns=dual.keys.astype("<i8").tobytes(),
            values=_packed(values),
            lone_w=min(math.fsum(own.lone_power_w.tolist()), MAX_VALUE),
            price=float(dual.prices[0]),
            limits=kept.stated(dual.beams, dual.prices[1:], aims),
            implied=self._is_implied or None,
            pinned=tuple(user for user, yes in zip(own.ids, pinned, strict=True) if yes) or None,
            asks=checksum([*sorted(own.attached.items()), *kept.bounds_w.tolist()]),
            channels=own.version,
            neighbours=tuple(sorted(bs for bs, update in around.live.items() if update.sheet)),
            draft=around.is_awaited or None,
            blocked=around.has_outsider or self._is_beside_older or None,
            **(_sources(held, own.ids) if self._has_sources else {}),
            **self.offers.stated(dual),
            **self._model,
            **self._standing,
        )

    def note_plan(self, dual: DualThread, plan: Plan, membership: int | None) -> None:
        """Call it once the beams have followed the plan. Only a whole view has a membership."""
        part: dict[str, Any] = {}
        self._model = part
        if (model := plan.model) is None or (point := plan.point) is None or plan.prices is None:
            return
        if membership is not None:
            part["share"] = min(point.share, MAX_VALUE)
            part["roster"] = membership if dual.has_all_matrices else None
            if plan.is_spent and dual.own.ids:
                part["best_share"] = min(float((dual.duals / dual.needs()).max()), MAX_VALUE)
        # The curvature grows with the square of the caps that it covers, and may be relayed.
        priced = near_limits(model.limits, point, plan.prices, tuning.HEADROOM)
        if dual.own.ids and priced.size:
            (places, found), keys, prices = (
                model.find(dual.keys),
                model.limit_keys[priced],
                plan.prices[priced],
            )
            moves = point.dual_moves(model.limits.charges(plan.prices, priced))[places]
            power_w = point.power_w[places[: len(dual.own.ids)]]
            curvature = dual.curvature(moves * found[:, None], keys, prices, power_w) / point.cost_w
            said: dict[str, Any] = {
                "priced": tuple(keys.tolist()),
                "prices": tuple(prices.tolist()),
            }
            said["curvature"] = _packed(np.nan_to_num(curvature).clip(-MAX_VALUE))
            part |= said if priced.max() < len(model.reports) else {"pricing": Pricing(**said)}
            part["cost_w"] = min(point.cost_w, MAX_VALUE) if membership is None else None

    def note_standing(self, state: State, effects: Effects, news: News) -> None:
        view, measured = news.view, news.measured.values()
        hops, rejected = view.trouble_hops(is_troubled=effects.is_troubled), state.rejected
        held = {user: each for user, each in state.corrections.items() if user not in rejected}
        error = max((each.error for each in held.values()), default=0.0)
        # Noise hides whether a cap is just kept, and prices would run to and fro for nothing.
        room = -error / 2 if error else tuning.ROOM * view.precision
        is_unsure = news.is_outrun or any(seen.is_averaging for seen in measured)
        has_offered = news.now_s < self.offers.newest_s + news.wait_s  # and waits for an answer
        self._has_sources = hops < CALM_HOPS and not view.is_whole
        # Nothing cuts the power at a shared limit, so it needs room for all that the powers may
        # stray from the model's: two standard errors, or its precision, which interference swells.
        shared_room = max(3 * view.error, min(view.precision / tuning.CALM, tuning.CALM))
        self._aims = 1 - min(max(room, -0.5), 0.5), 1 - min(shared_room, 0.5)
        keys = view.own.limit_keys
        # An older BS would take a step on the whole network without these limits.
        self._is_beside_older = len(keys) > 1 and any(s.trouble_hops is None for s in view.reports)
        needs_all = is_shared(keys).any() or view.needs_all(is_troubled=effects.is_troubled)
        self._standing = {
            "cap_w": self._cap_w and self._cap_w * self._aims[0],
            "phase": state.phase.number or None,
            "owes_trial": bool(effects.trials.owed or effects.trials.due) or None,
            "has_candidate": state.candidate is not None or None,
            "trouble_hops": hops,
            "partial": view.is_partial or None,
            "error": error or None,
            "precision": precision(held) or None,
            "wide": news.is_max_min or bool(needs_all) or None,
            "short": news.is_short or None,
            "unsure": (hops < CALM_HOPS and is_unsure) or has_offered or None,
            "has_older_users": any(seen.others_w is None for seen in measured) or None,
        }


def _sources(held: Corrections, users: tuple[int, ...]) -> dict[str, Any]:
    heard = [held.get(user, Correction()).others_w or {} for user in users]
    sources = sorted({bs for row in heard for bs, power_w in row.items() if power_w})
    table = np.array([[row.get(bs, 0.0) for bs in sources] for row in heard])
    return {"sources": tuple(sources), "heard_w": _packed(table)}


def _packed(values: Floats) -> bytes:
    return np.minimum(values, MAX_VALUE).astype("<f8").tobytes()
