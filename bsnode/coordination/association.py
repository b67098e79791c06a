"""When a BS hands a user to another that offers to serve it for less.

A BS's cost for a user is the dual that the user would need there, over its target. With no limits,
any set of moves to cheaper offers lowers the total power, so all go at once. Prices can mislead, so
under limits each move is judged by what it did, and undone if that was harm.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsnode.coordination import tuning
from bsnode.coordination.news import News
from bsnode.coordination.plan import Plan
from bsnode.coordination.states import Moves, Setback
from cellbeam.engine.point import blame
from protocol.wire.fields import MAX_VALUE
from protocol.wire.gain_report import users_of

_SHORT = 1e3  # added to the score while targets are missed, which is worse than any power
# The merit that a BS states while a move is under way: alone, or among others.
_ALONE, _AMONG_OTHERS = MAX_VALUE, MAX_VALUE / 2


class Offer(NamedTuple):
    merit: float  # the watts that it promises to save
    user: int
    bs: int
    ratio: float  # of its cost to the present one


class Standing(NamedTuple):
    change: float  # of the duals behind the offers, so how far those may be out
    is_still: bool
    is_trying: bool  # someone in view has a rejected user on trial


def step(moves: Moves, news: News, plan: Plan, standing: Standing) -> Moves:
    view, now_s, here = news.view, news.now_s, news.targets_db
    is_waiting = now_s < moves.acted_s + tuning.STILL_ROUNDS * news.wait_s
    lapsed = set() if is_waiting else {each for each in moves.orders.items() if each[0] in here}
    is_limited = view.is_limited
    moves = replace(
        moves,
        # With no limits, a move that was never made has taught nothing.
        setbacks={k: s for k, s in moves.setbacks.items() if is_limited or k not in lapsed},
        orders={u: bs for u, bs in moves.orders.items() if u in here and is_waiting},
        recalls={u: bs for u, bs in moves.recalls.items() if u not in here and is_waiting},
    )
    offers, score = _offers(news, plan, standing.change), _score(news, plan)
    if recalled := {offer.user: offer.bs for offer in offers if not offer.ratio}:
        return replace(moves, orders=recalled, merit=_ALONE, acted_s=now_s)
    # An order that was not obeyed is withdrawn first, since the same one again would be no news.
    if moves.orders or moves.recalls or lapsed:
        return moves
    # Prices are slow to settle, and users suffer meanwhile, so proven harm is undone at once.
    has_bound = moves.merit == _ALONE and (news.is_max_min or 2 * plan.best_share < 1)
    is_harm = has_bound and _SHORT - math.log(2 * plan.best_share) > moves.score
    if moves.watched and (standing.is_still or is_harm) and now_s >= moves.acted_s + news.wait_s:
        return _judged(moves, news, score)
    is_anyone_moving = any((report.merit or 0.0) >= _AMONG_OTHERS for report in view.reports)
    is_sure = news.is_exact and not view.precision
    if not is_limited and is_sure:
        moves = replace(moves, setbacks={}) if plan.fits else moves
    elif standing.is_still and not (standing.is_trying or is_anyone_moving):
        kept = {key: s for key, s in moves.setbacks.items() if abs(s.score - score) < math.log(2)}
        moves = replace(moves, setbacks=kept)
    offers = [offer for offer in offers if not moves.shuns(offer.user, offer.bs, offer.ratio)]
    is_priced = news.is_max_min or any(report.limit_prices.max() > 1 for report in view.reports)
    # Prices start again from 1 after a move, so for a while they say nothing.
    is_in_turns = any(report.merit == _ALONE for report in view.reports)
    one_by_one = is_limited and (is_priced or is_in_turns or not plan.fits)
    # Users who are to swap BSs must move together. So a BS's first moves go at once, and must
    # then do better than the present beams would at the present prices.
    is_first = moves.acted_s == -math.inf and not (is_in_turns or news.is_max_min)
    if is_bold := one_by_one and is_first and view.is_whole:
        one_by_one = False
        score = math.log(plan.point.power_w.sum()) if plan.point and plan.share == 1 else score
    if is_limited and not (one_by_one or standing.is_still):
        # Just after a recall the beams are unfinished, and the failed move looks better than ever.
        offers = [offer for offer in offers if (offer.user, offer.bs) not in moves.setbacks]
    may_move = plan.is_agreed or not view.is_whole
    if not offers or standing.is_trying or (one_by_one and moves.watched):
        return moves if moves.watched else replace(moves, merit=0.0)
    if one_by_one:
        offers, rivals = offers[:1], [(report.merit or 0.0, report.bs) for report in view.reports]
        if not moves.merit or moves.merit >= _AMONG_OTHERS or not standing.is_still:
            # In steps of a decibel, so that it is not sent for ever.
            merit = 10 ** round(math.log10(min(offers[0].merit, MAX_VALUE / 10)), 1)
            return moves if merit == moves.merit else replace(moves, merit=merit, acted_s=now_s)
        may_move &= max(rivals)[1] == view.own.bs and now_s >= moves.acted_s + news.wait_s
    if not may_move:
        return replace(moves, merit=moves.merit or 1.0)
    orders = {offer.user: offer.bs for offer in reversed(offers)}
    taken = {(o.user, o.bs): Setback(o.ratio, score) for o in offers if orders[o.user] == o.bs}
    return Moves(
        orders=orders,
        watched={**moves.watched, **orders} if is_limited and view.is_whole else {},
        score=moves.score if moves.watched else score,
        setbacks=moves.setbacks if is_bold else {**moves.setbacks, **taken},
        merit=_ALONE if one_by_one else _AMONG_OTHERS,
        acted_s=now_s,
    )


def _offers(news: News, plan: Plan, change: float) -> list[Offer]:
    """Those that are cheaper beyond doubt, the best first. A recall is an offer at no cost."""
    own, settings = news.view.own, news.settings
    if not any(report.offers for report in news.view.near):
        return []
    users = users_of(keys := own.numbers.keys[: own.user_count]).tolist()
    costs = dict(zip(users, own.costs or (), strict=False))
    blames = blame(plan.weights[: len(users)], own.numbers.noise_w)
    if plan.model and plan.point:
        blames = plan.point.blame[plan.model.find(keys)[0]]
    doubt = max(change, 2 * news.view.error, settings.tol / 100)
    offers = []
    for report in news.view.near:
        for user, cost in zip(report.offered or (), report.offers or (), strict=True):
            if (entry := news.attached.get(user)) is None or report.bs not in (entry.allowed or ()):
                continue
            ratio = cost / costs[user] if costs.get(user) else math.inf * bool(cost)
            hysteresis = 10 ** ((entry.hysteresis_db or 0.0) / 10)
            if not cost:
                offers.append(Offer(MAX_VALUE, user, report.bs, 0.0))
            elif ratio * hysteresis * (1 + doubt) < 1 and not report.draft:
                merit = max(1 / MAX_VALUE, float(blames[users.index(user)]) * (1 - ratio))
                offers.append(Offer(merit, user, report.bs, ratio))
    return sorted(offers, reverse=True)


def _score(news: News, plan: Plan) -> float:
    """The logarithm of what is to be made small. In a partial view, only its own part is known."""
    if not (news.view.is_whole and plan.point):
        return math.log(max(news.on_air_w, 1 / MAX_VALUE))
    if plan.share != 1 or news.is_max_min:
        return _SHORT - math.log(plan.share)
    return math.log(plan.point.power_w.sum()) if plan.fits else _SHORT


def _judged(moves: Moves, news: News, score: float) -> Moves:
    if news.view.is_whole and score > moves.score + np.log1p(news.settings.tol):
        return replace(moves, watched={}, recalls=moves.watched, acted_s=news.now_s)
    # Prices will now make the way back look cheap, so it offers none.
    back = {(user, news.view.own.bs): Setback(1 / MAX_VALUE, score) for user in moves.watched}
    return replace(moves, watched={}, setbacks={**moves.setbacks, **back}, merit=0.0)
