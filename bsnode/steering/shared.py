"""A step on a model of the whole network: duals, prices, powers, and whether all can be served."""

import math
from typing import Any, NamedTuple

import numpy as np

from bsnode.duals import DualThread
from bsnode.steering import tuning
from bsnode.steering.admission import Evidence, Rival, Situation
from bsnode.steering.model import Limit, Model, Point
from bsnode.steering.prices import PriceSearch, agreed_prices, near_caps, price_of_caps_w
from bsnode.steering.view import View
from cellbeam.arrays import Floats, from_db
from cellbeam.maths.pricing import dual_moves
from cellbeam.scenarios.settings import Settings
from protocol.wire.fields import MAX_VALUE
from protocol.wire.sheet import MAX_PHASE, stations_of, users_of

_SPENT = Limit.CAPS, Limit.CEILING


class Finding(NamedTuple):
    point: Point  # at the next prices
    roster: int
    is_agreed: bool  # every sheet was made for this roster
    fits: bool  # these beams meet every target within the caps
    is_overloaded: bool  # no beams can
    is_searching: bool  # for beams that can, or for the proof that there are none


class SharedModel:
    """Steps duals and prices from the sheets. It keeps only the phase and each price's reach."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._prices = settings, PriceSearch()
        self.phase = 0  # odd while the network is known to be overloaded; the highest counts
        self.due_s = math.inf
        self._overloaded_at: tuple[int, int, int, float] | None = None
        self._problem: object = None

    def step(self, view: View, now_s: float) -> Finding:
        settings, model = self._settings, Model.of(view.sheets)
        self._review_phase(view, now_s)
        roster, is_max_min = view.roster(self.phase), settings.objective == "max-min"
        problem = roster, view.channels, model.caps_w.tolist()
        if problem != self._problem:
            self._prices.start_over()
        self._problem = problem
        is_agreed = all(sheet.roster == roster for sheet in model.sheets)
        point = now = self._solve(model, agreed_prices(model, max_min=is_max_min))
        fits = now.limit is Limit.NONE and bool(
            (now.bs_power_w <= model.caps_w * (1 + settings.tol)).all()
        )
        is_overloaded = is_agreed and not is_max_min and _is_proven_short(now)
        is_near = np.abs(model.duals / now.duals - 1).max() < tuning.NEAR
        if is_agreed and is_near and now.limit is not Limit.GROWTH and near_caps(now).size:
            prices = self._prices.step(now, settings.tol)
            point = now if (prices == now.prices).all() else self._solve(model, prices)
        is_at_limit = point.limit in _SPENT and (is_max_min or self.phase % 2 == 1)
        if self.phase % 2:
            self.phase += now.limit is Limit.NONE
        elif is_overloaded and not settings.admit:
            self.phase += 1
        self._review_phase(view, now_s)
        is_searching = not (point.limit is Limit.NONE or is_at_limit)
        return Finding(point, roster, is_agreed, fits and is_agreed, is_overloaded, is_searching)

    def _solve(self, model: Model, prices: Floats) -> Point:
        most_rise = float(from_db(self._settings.ceiling_db))
        if self.phase % 2 and np.isinf(model.caps_w).any():
            most_rise = min(most_rise, tuning.OVERLOAD_RISE)
        goal = math.inf if self._settings.objective == "max-min" else 1.0
        return model.solve(prices, goal, most_rise, price_of_caps_w(model, prices))

    def _review_phase(self, view: View, now_s: float) -> None:
        """An overload is looked into again when targets change, and now and then as channels do."""
        self.phase, self.due_s = min(max(self.phase, view.phase), MAX_PHASE), math.inf
        if not self.phase % 2:
            return
        if self._overloaded_at is None or self._overloaded_at[0] != self.phase:
            self._overloaded_at = self.phase, view.asks, view.channels, now_s + tuning.FIRST_RETRY_S
        _, asks, channels, retry_s = self._overloaded_at
        if asks != view.asks or (channels != view.channels and now_s >= retry_s):
            self.phase += 1
        elif channels != view.channels:
            self.due_s = retry_s


def _is_proven_short(point: Point) -> bool:
    """Whether, with the budget spent, no user could reach its target with any beam.

    That holds for one set of duals. BSs that found the same share were working from the same.
    """
    sheets = point.model.sheets
    best = max(math.inf if sheet.best_share is None else sheet.best_share for sheet in sheets)
    shares = [sheet.share or 0.0 for sheet in sheets]
    return point.limit in _SPENT and max(best, point.share) + max(shares) - min(shares) < 1


def sheet_part(finding: Finding, dual: DualThread, bs: int) -> dict[str, Any]:
    """The fields of its sheet that come from the model, once the beams have followed it."""
    point, model = finding.point, finding.point.model
    part: dict[str, Any] = {"share": min(point.share, MAX_VALUE)}
    if dual.has_all_matrices:
        part["roster"] = finding.roster
    if not dual.own.ids:
        return part
    if point.limit in _SPENT:
        part["best_share"] = min(float((dual.duals / dual.needs()).max()), MAX_VALUE)
    if (priced := near_caps(point)).size:
        places, found = model.find(dual.keys)
        pays = (model.station[:, None] == priced).astype(np.float64)
        moves = dual_moves(point.coupling, point.duals, pays)[places] * found[:, None]
        own_w = point.power_w[places[: len(dual.own.ids)]]
        bend = dual.curvature(moves, (priced == model.places[bs]) * 1.0, own_w) / point.cost_w
        part["priced"] = tuple(model.sheets[place].bs for place in priced.tolist())
        part["prices"] = tuple(point.prices[priced].tolist())
        part["curvature"] = np.nan_to_num(bend).clip(-MAX_VALUE, MAX_VALUE).astype("<f8").tobytes()
    return part


def evidence_of(view: View, finding: Finding | None, bs: int, *, is_still: bool) -> Evidence:
    """What admission goes by. There is no finding while nobody at all is served."""
    rivals = [
        Rival(sheet.bs, bool(sheet.owes_trial), bool(sheet.has_candidate))
        for sheet in view.sheets
        if sheet.bs != bs
    ]
    if finding is None:
        return Evidence(Situation(frozenset(), view.asks, view.channels), fits=True, rivals=rivals)
    keys = finding.point.model.keys
    situation = Situation(frozenset(users_of(keys).tolist()), view.asks, view.channels)
    # At a tie between beams, neither a fit nor a proof may ever come.
    if finding.is_overloaded or (is_still and finding.is_agreed and not finding.fits):
        blamed = finding.point.most_blamed(1 + len(keys) // tuning.USERS_PER_BAR)
        culprits = users_of(blamed[stations_of(blamed) == bs]).tolist()
        return Evidence(situation, is_overloaded=True, culprits=culprits, rivals=rivals)
    return Evidence(situation, fits=finding.fits, rivals=rivals)
