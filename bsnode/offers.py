"""What a BS would charge to serve its neighbours' users, from the matrices that it holds."""

import math
from typing import Any

import numpy as np

from bsnode.coordination import tuning
from bsnode.coordination.plan import Plan
from bsnode.coordination.states import Moves
from bsnode.coordination.view import View
from bsnode.duals import DualThread
from cellbeam.arrays import Floats
from cellbeam.maths import pencil
from protocol.wire.fields import MAX_VALUE


class Offers:
    def __init__(self) -> None:
        self._fields: dict[str, Any] = {}
        self._users: tuple[int, ...] = ()  # its own, when it worked those out
        self.newest_s = -math.inf  # when it last began to offer for a user
        self._made: tuple[Floats, Floats, dict[int, float]] | None = None

    def stated(self, dual: DualThread) -> dict[str, Any]:
        """The fields of its report."""
        return self._fields if dual.own.ids == self._users else self._fields | {"costs": None}

    def update(self, dual: DualThread, view: View, plan: Plan, moves: Moves, now_s: float) -> None:
        asked, is_wanted = _asked(dual, view), plan.caps_bind and plan.share < 1
        # In an overload only the ratios of prices count, and the least is 1 even if its cap binds.
        # So a BS with no users, which is in no model, must offer its watts for far less.
        discount = 1 - tuning.IDLE_PRICE if is_wanted and not dual.own.ids else 0.0
        given = np.append(asked, discount)
        if not (self._made and self._made[0] is dual.weights and (self._made[1] == given).all()):
            self._made = dual.weights, given, _cheaper(dual, asked, discount)
        users = dual.users.tolist()
        offers = {
            users[place]: min(max(cost, 1 / MAX_VALUE), MAX_VALUE)
            for place, cost in self._made[2].items()
            if (users[place], view.own.bs) not in moves.setbacks
        } | dict.fromkeys(moves.recalls, 0.0)
        if offers.keys() - {*(self._fields.get("offered") or ())}:
            self.newest_s = now_s
        self._users = dual.own.ids
        self._fields = {
            "costs": tuple(np.minimum(dual.costs(dual.beams), MAX_VALUE).tolist()),
            "offered": tuple(offers) or None,
            "offers": tuple(offers.values()) or None,
            "merit": moves.merit or None,
        }


def _asked(dual: DualThread, view: View) -> Floats:
    """`[C]`: the cost to beat, scaled as each dual has since moved. 0 where it may not offer."""
    per_dual: dict[int, float] = {}
    for report in (report for report in view.near if report.costs):
        keys, duals = report.numbers.keys.tolist(), report.numbers.duals.tolist()
        said = zip(keys, report.costs or (), duals, strict=False)
        per_dual |= {key: cost / each for key, cost, each in said if each}
    asked = np.array([per_dual.get(key, 0.0) for key in dual.keys.tolist()]) * dual.weights
    return np.where(np.isnan(dual.open_targets_db), 0.0, asked)


def _cheaper(dual: DualThread, asked: Floats, discount: float) -> dict[int, float]:
    """`discount` is taken off the price of a watt."""
    if not asked.any():
        return {}
    outside = dual.outside - discount * np.eye(len(dual.outside))
    covariance = dual.cell.covariance(outside, dual.duals)[None]
    # A trace bounds the top eigenvalue, and rules most users out with no eigenproblem.
    whiten = pencil.inverse(pencil.cholesky(covariance))[0]
    at_most = dual.links.beam_gains(whiten.conj()).sum(axis=0)
    places = np.flatnonzero((asked > 0) & (at_most * (asked + dual.weights) > 1))
    if not places.size:
        return {}
    beams = pencil.top_eigenpairs(covariance, dual.links[places].matrices, slice(1))[1]
    costs = dual.costs(beams, places, discount)
    is_cheaper = costs < asked[places]
    return dict(zip(places[is_cheaper].tolist(), costs[is_cheaper].tolist(), strict=True))
