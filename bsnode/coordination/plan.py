"""One step on the model of a view: the next duals and price, and whether the users fit.

Where every BS sees the whole network, an overload is shared evenly and can be proven. In a partial
view nothing is common to all, so each dual and each price has a ceiling instead.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bsnode.coordination import tuning
from bsnode.coordination.model import Model
from bsnode.coordination.news import News
from bsnode.coordination.states import State
from cellbeam.arrays import Floats, from_db
from cellbeam.constraints import is_shared
from cellbeam.engine import agreeing
from cellbeam.engine.agreeing import Aim, Dampings, is_at
from cellbeam.engine.point import Point, balance
from protocol.wire.gain_report import GainReport, stations_of, user_keys


@dataclass(frozen=True)
class Plan:
    weights: Floats  # the duals of its report's columns
    own_prices: Floats  # of its report's limits, with its cap first
    levels: Floats  # all that must hold still for the plan to stand
    dampings: Dampings = field(default_factory=dict)
    model: Model | None = None  # with its prices and its point, if it has one
    prices: Floats | None = None
    point: Point | None = None
    share: float = 1.0  # of the targets, that the duals stand for
    best_share: float = math.inf  # that any beams could reach, if that is proven
    has_beams: bool = False  # that are expected to reach that share
    is_spent: bool = False  # the budget, or a ceiling
    caps_bind: bool = False  # that budget is the price of the caps
    is_agreed: bool = False  # every report was made for this membership
    fits: bool = False  # these beams meet every target within the caps
    is_overloaded: bool = False  # no beams can
    excess: float = 0.0  # of its fullest limit, relative
    is_paced: bool = False  # its price must wait for an answer that no model foresees
    quiet: float = 0.0  # a change of the levels that is too small to act on

    @property
    def is_priced(self) -> bool:
        return bool(self.own_prices.max() > 1)

    def from_others_w(self, bs: int, user: int) -> float:
        """What the model expects this user to hear from the other BSs in it."""
        if self.model is None or self.point is None:
            return 0.0
        place = self.model.find(user_keys(bs, [user]))[0][0]
        is_other = stations_of(self.model.keys) != bs
        return float(self.model.gains[place] @ (self.point.power_w * is_other))


def plan_of(state: State, news: News) -> Plan:
    view, settings = news.view, news.settings
    try:
        is_whole = view.is_whole and any(report.user_count for report in view.reports)
        plan = (_whole_plan if is_whole else _partial_plan)(state, news)
        if is_whole and plan.point:
            _require_sense(np.append(plan.point.power_w, plan.point.share))
    except (ArithmeticError, np.linalg.LinAlgError):  # a peer's report may be absurd
        prices = view.own.limit_prices
        plan = Plan(news.reported, prices, np.append(news.reported, prices))
    # A common share need not be known as exactly as powers near the feasibility limit.
    least = settings.quiet_change if plan.share == 1 else settings.tol / 10
    must_refine = view.is_short and not view.error
    return replace(plan, quiet=max(least, view.precision * (tuning.CALM if must_refine else 1)))


def _whole_plan(state: State, news: News) -> Plan:
    """The central solver's step."""
    dampings, is_sharing = state.dampings, state.phase.is_sharing
    model, own, settings = Model.of(news.view.reports), news.view.own, news.settings
    limits, bounds_w, most_rise = (
        model.limits,
        model.limits.bounds_w,
        float(from_db(settings.ceiling_db)),
    )
    if is_sharing and np.isinf(bounds_w).any():
        most_rise = min(most_rise, tuning.MAX_RISE)
    # Higher prices buy nulls that wrong matrices cannot place, and the way back is long.
    most = tuning.MAX_RISE if news.view.precision and not news.is_max_min else tuning.MAX_PRICE
    lones_w = np.array(
        [s.lone_w / s.user_count for s in model.reports for _ in range(s.user_count)]
    )
    rise = max(
        float(model.duals @ model.noise_w / (limits.costs(model.stated_prices) @ lones_w)), 1
    )

    def solve(prices: Floats) -> tuple[Point, bool, bool]:
        """Also says whether the budget is spent, and whether that is the caps'."""
        beams, lone_w = model.at(prices), float(limits.costs(prices) @ lones_w)
        point = None if news.is_max_min else beams.on_target(model.duals)
        # Beside MAX_PRICE, the watts of a BS with no price are as good as free.
        use_w = np.zeros(len(prices))
        if point is not None and most < tuning.MAX_PRICE:
            use_w = limits.use_w(point.power_w)
        of_caps_w = agreeing.price_of_limits_w(limits, prices, most, use_w)
        most_w = min(of_caps_w, most_rise * lone_w)
        budget_w = min(most_w, tuning.GROWTH * rise * lone_w)
        if point is not None and point.cost_w <= budget_w:
            return point, False, False
        point = balance(beams, budget_w, beams.dual_law.need(model.duals))
        return point, budget_w == most_w, budget_w == of_caps_w

    prices, is_limited = model.stated_prices, bool(np.isfinite(bounds_w).any())
    if is_limited:
        said = zip(model.turnings, model.reports, strict=True)
        if whole := [turning for turning, report in said if report.share is not None]:
            prices = agreeing.mean_prices(len(prices), whole, most, tuning.MAX_STEP)
    prices = agreeing.normalised(limits, prices, most, ratios_only=news.is_max_min and is_limited)
    point, is_spent, caps_bind = solve(prices)
    is_agreed = all(report.roster == state.membership for report in model.reports)
    is_on_target = point.balanced is None
    fits = is_agreed and is_on_target
    if fits and is_limited:
        fits = bool((limits.use_w(point.power_w) <= bounds_w * (1 + settings.tol)).all())
    best_share = _best_share(model, point) if is_agreed and is_spent else math.inf
    is_overloaded = best_share < 1 and not news.is_max_min
    is_ready = is_agreed and is_limited and (is_on_target or is_spent)
    # Duals follow prices, so one BS's step must not make the others' beams look unfinished.
    if is_ready and _is_near(model.duals, point.duals, model.price_distances(prices)):
        aim = Aim(settings.tol, most, tuning.MAX_STEP, is_common=True, ratios_only=caps_bind)
        moved, dampings = _stepped(model, point, prices, dampings, aim)
        moved = agreeing.normalised(limits, moved, most, ratios_only=caps_bind)
        if (moved != prices).any():
            point, is_spent, caps_bind = solve(prices := moved)
    share, doubt = point.share, max(news.view.error, tuning.ROOM * news.view.precision)
    if is_spent and share > 1 - doubt and not (is_sharing or news.is_max_min) and doubt:
        share, is_short = 1.0, news.view.is_short  # the model cannot tell, so the air decides
        fits, is_overloaded = is_overloaded and not is_short, is_overloaded and is_short
    return Plan(
        weights=_weights(news, model, point.duals, np.zeros(len(news.reported))),
        own_prices=prices[model.rows(own.limit_keys)[0]] ** bool(own.user_count),
        levels=np.r_[point.duals, prices, point.share],
        dampings=dampings,
        model=model,
        prices=prices,
        point=point,
        share=share,
        best_share=best_share,
        has_beams=point.balanced is None or (is_spent and (news.is_max_min or is_sharing)),
        is_spent=is_spent,
        caps_bind=caps_bind,
        is_agreed=is_agreed,
        fits=fits,
        is_overloaded=is_overloaded,
    )


def _partial_plan(state: State, news: News) -> Plan:
    """The duals that its neighbours will come to, and a step on its own price."""
    own, settings, dampings = news.view.own, news.settings, state.dampings
    most = tuning.REJECTING_PRICE if settings.admit else tuning.MAX_RISE
    held = np.minimum(own.limit_prices, most) ** bool(own.user_count)
    reports = [report for report in news.view.reports if report is own or not report.draft]
    # A troubled neighbour's step counts on this one's, so it does not wait to be short itself.
    is_near_trouble = own.trouble_hops == 0 or news.view.hops > 1
    is_priced = bool(own.cap_w or own.limits) and is_near_trouble and not news.is_max_min
    if not own.user_count or (len(reports) == 1 and not is_priced):
        levels, is_spent = np.append(news.reported, held), bool(own.pinned)
        return Plan(news.reported, held, levels, is_spent=is_spent, fits=not is_spent)
    model = Model.of(reports)
    prices, rows = model.stated_prices.copy(), model.rows(own.limit_keys)[0]
    prices[rows], excess, is_stuck, is_dear = held, 0.0, False, False
    duals, point = _bounded(model, prices)
    is_paced = is_priced and bool(own.blocked or own.draft)
    if is_priced and point is not None:
        mine = rows[~is_shared(own.limit_keys)]  # the others need a view of all who load them
        excesses = (model.limits.use_w(point.power_w) / model.limits.bounds_w - 1)[mine]
        excess, over = float(excesses.max()), mine[excesses > settings.tol]
        is_dear = is_at(prices[over].max(initial=1), most)
        places, found = model.find(own.numbers.keys)
        close = places[found]
        # Other caps may never leave it in peace, so it does not wait for ever.
        calm_s = min(state.shaken_s, state.posed_s + tuning.STILL_ROUNDS * news.wait_s)
        is_calm = news.now_s >= calm_s + news.wait_s
        if is_calm if is_paced else _is_near(model.duals[close], duals[close]):
            pace = (tuning.GROWTH, math.inf) if is_paced else (1.0, tuning.UPSET)
            aim = Aim(settings.tol, most, tuning.MAX_STEP, *pace, given=_leading(model, own))
            moved, dampings = _stepped(model, point, prices, dampings, aim)
            is_stuck = is_at(np.minimum(prices, moved)[over].max(initial=1), most)
            prices[mine] = np.where(moved[mine] > 1 + 1e-12, moved[mine], 1.0)
            duals, point = _bounded(model, prices)
    weights, is_spent = _weights(news, model, duals, news.reported), bool(own.pinned) or is_dear
    return Plan(
        weights=weights,
        own_prices=prices[rows],
        levels=np.append(weights, prices[rows]),
        dampings=dampings,
        model=model,
        prices=prices,
        point=point,
        has_beams=point is not None and len(reports) > 1,
        is_spent=is_spent,
        fits=not is_spent and excess <= settings.tol,
        is_overloaded=is_stuck and not is_paced,
        excess=excess,
        is_paced=is_paced,
    )


def _leading(model: Model, own: GainReport) -> list[int]:
    """The limits of BSs with larger caps. Two that each counted on the other's step would stall."""
    rank = own.cap_w or 0, own.bs
    ahead = (report for report in model.reports if (report.cap_w or 0, report.bs) > rank)
    return [row for report in ahead for row in model.rows(report.limit_keys)[0].tolist()]


def _stepped(
    model: Model, point: Point, prices: Floats, dampings: Dampings, aim: Aim
) -> tuple[Floats, Dampings]:
    given = model.limits, model.limit_keys, model.turnings
    return agreeing.stepped(*given, point, prices, dampings, aim)


def _bounded(model: Model, prices: Floats) -> tuple[Floats, Point | None]:
    """Duals that grow no faster than they may, and their point if that does not hold them back."""
    beams = model.at(prices)
    ceiling = tuning.GROWTH * np.maximum(model.duals, beams.dual_law.offset)
    for report in model.reports:
        if report.pinned:
            places, found = model.find(user_keys(report.bs, report.pinned))
            ceiling[places[found]] = model.duals[places[found]]
    duals = beams.dual_law.bounded_fixed_point(ceiling, model.duals)
    return duals, Point(beams, duals) if (duals < ceiling).all() else None


def _is_near(stated: Floats, duals: Floats, slack: Floats | float = 0.0) -> bool:
    """`slack` is the logarithm of a factor by which they may differ as well."""
    ratios, factors = stated / duals, np.exp(slack)
    return bool(((ratios / factors - 1 < tuning.NEAR) & (1 - ratios * factors < tuning.NEAR)).all())


def _best_share(model: Model, point: Point) -> float:
    """With the budget spent, no user could reach more of its target with any beam.

    That holds for one set of duals. BSs that found the same share were working from the same.
    """
    best = max(math.inf if s.best_share is None else s.best_share for s in model.reports)
    shares = [report.share or 0.0 for report in model.reports]
    return max(best, point.share) + max(shares) - min(shares)


def _weights(news: News, model: Model, duals: Floats, otherwise: Floats) -> Floats:
    _require_sense(duals)
    places, found = model.find(news.view.own.numbers.keys)
    return np.where(found, duals[places], otherwise)


def _require_sense(values: Floats) -> None:
    if not (np.isfinite(values).all() and values.min() > 0):
        raise ArithmeticError
