"""Whom a BS serves: it rejects users who are to blame for an overload, and later tries them again.

A trial puts a user back in the duals only. The air holds still until it has passed, so a trial
that fails disturbs nobody.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsnode.coordination import tuning
from bsnode.coordination.news import News
from bsnode.coordination.plan import Plan
from bsnode.coordination.states import Cause, Rejection, Situation, State, transition
from bsnode.coordination.view import checksum
from cellbeam.engine.point import blame, most_blamed
from protocol.wire.gain_report import stations_of, users_of

_FULL_LOAD = 1.0  # the relative load of a BS that does not fit yet. One that cannot states more.


class Evidence(NamedTuple):
    """Whether the users in the duals fit. With neither field set, it is too soon to tell."""

    fits: bool
    is_overloaded: bool
    culprits: Sequence[int] = ()  # of its own users, those to reject now
    relative_load: float = 0.0  # for neighbours to compare, in a partial view


class Trials(NamedTuple):
    owed: Sequence[int] = ()  # since the reason for their rejections has gone
    due: Sequence[int] = ()  # with time
    next_s: float = math.inf


def evidence(state: State, news: News, plan: Plan, is_calm: bool, is_still: bool) -> Evidence:
    view, own = news.view, news.view.own
    # Estimates are often infeasible where the network is not, until they are corrected.
    is_proven = plan.is_overloaded and (is_calm or not (view.precision or view.is_unsure))
    # At a tie between beams, neither a fit nor a proof may ever come.
    is_stuck = is_still and not plan.fits and news.settings.admit
    # Matrices can be so wrong that no correction shows what the air does.
    is_stuck |= (
        is_still
        and not news.is_max_min
        and bool(view.precision)
        and (view.is_short if view.is_whole else news.is_short)
    )
    if view.is_whole:
        if not (plan.model and plan.point and (is_proven or (is_stuck and plan.is_agreed))):
            return Evidence(plan.fits, False)
        keys = plan.model.keys[most_blamed(plan.point.blame)]
        return Evidence(False, True, users_of(keys[stations_of(keys) == own.bs]).tolist())
    relative_load, culprits = 0.0 if plan.fits else _FULL_LOAD, []
    if own.user_count and (plan.is_spent or is_stuck):
        users = users_of(own.numbers.keys[: own.user_count])
        heard_w = [each.heard_w if (each := news.measured.get(u)) else 0.0 for u in users.tolist()]
        blames = blame(plan.weights[: len(users)], np.maximum(heard_w, own.numbers.noise_w))
        culprits = users[most_blamed(blames)].tolist()
        # The blame in dB, lifted above 1, and in steps so that it is not sent for ever.
        relative_load = 2000 + round(10 * math.log10(max(blames.max(), 1e-150)), 1)
    loads = [(update.strain or 0.0, bs) for bs, update in news.around.live.items()]
    highest, bs = max([(relative_load, own.bs), *loads])
    # A BS whose price has done all that it can need not wait for the neighbours that it disturbs.
    has_heard = news.now_s >= state.posed_s + tuning.STILL_ROUNDS * news.around.round_s
    is_overloaded = highest > _FULL_LOAD and (is_calm or (is_proven and has_heard))
    culprits = culprits if is_overloaded and bs == own.bs else []
    return Evidence(is_calm and highest < _FULL_LOAD, is_overloaded, culprits, relative_load)


def step(
    state: State, news: News, found: Evidence, causes: set[Cause]
) -> tuple[State, Cause | None]:
    own, candidate, situation = news.view.own, state.candidate, _situation(news)
    others = [report for report in news.view.reports if report is not own]
    trying = [bs for bs, update in news.around.live.items() if update.trying and not update.sheet]
    trying += [report.bs for report in others if report.has_candidate]
    fitted = situation if found.fits else state.fitted
    if found.is_overloaded and not trying and candidate is None:
        fitted = None
    # A user who leaves or changes its target starts afresh.
    rejections = {
        user: b for user, b in state.rejections.items() if news.targets_db.get(user) == b.target_db
    }
    owed, due, _ = trials(replace(state, rejections=rejections), news)
    # After a failed trial, the next need not wait for the duals to return.
    may_try = fitted is not None and fitted[:2] == situation[:2] and not trying
    may_try &= not any(report.owes_trial and report.bs < own.bs for report in others)
    may_try &= not any(report.merit for report in news.view.reports)  # handovers go first
    holds = {
        Cause.BLAMED: bool(found.culprits) and not trying,
        Cause.OWED: may_try and bool(owed),
        Cause.RETRY: may_try and bool(due),
        Cause.WITHDRAWN: candidate not in rejections,
        Cause.OUTRANKED: any(bs < own.bs for bs in trying),
        Cause.PASSED: found.fits and not trying,
        Cause.FAILED: found.is_overloaded and not trying,
    }
    mode, cause = transition(state.mode, causes | {cause for cause in holds if holds[cause]})
    if cause is Cause.BLAMED:
        rejections |= {
            user: _rejection(user, rejections, situation, news) for user in found.culprits
        }
    elif cause is Cause.FAILED and candidate is not None:
        rejections[candidate] = _rejection(candidate, rejections, situation, news)
    elif cause is Cause.PASSED and candidate is not None:
        rejections[candidate] = rejections[candidate]._replace(stands=False)
    if cause is not None:
        candidate = (owed or due)[0] if cause in (Cause.OWED, Cause.RETRY) else None
    return replace(
        state, mode=mode, rejections=rejections, candidate=candidate, fitted=fitted
    ), cause


def trials(state: State, news: News) -> Trials:
    waiting = {user: rejection for user, rejection in state.rejections.items() if rejection.stands}
    if not waiting.keys() - {state.candidate}:
        return Trials()
    now, owed, retries_s = _situation(news), [], {}
    for user, rejection in waiting.items():
        then = rejection.situation
        if user == state.candidate:
            continue
        if then.asks != now.asks or not (
            rejection.has_relapsed or then.users - {user} <= now.users
        ):
            owed.append(user)
        if now.channels is None or now.channels != then.channels:
            retries_s[user] = rejection.retry_s
    next_s = min((at_s for at_s in retries_s.values() if at_s > news.now_s), default=math.inf)
    return Trials(owed[::-1], [u for u, at_s in retries_s.items() if at_s <= news.now_s], next_s)


def _situation(news: News) -> Situation:
    view, own = news.view, news.view.own
    keys = [own.numbers.keys, *(report.numbers.keys[: report.user_count] for report in view.near)]
    asks = checksum(sorted((report.bs, report.asks) for report in (own, *view.near)))
    users = frozenset(users_of(np.concatenate(keys)).tolist())
    return Situation(users, asks, None if own.blocked else view.channels)


def _rejection(
    user: int, rejections: Mapping[int, Rejection], situation: Situation, news: News
) -> Rejection:
    wait_s, has_relapsed = tuning.FIRST_RETRY_S, False
    if (last := rejections.get(user)) and last.situation.asks == situation.asks:
        has_relapsed = last.has_relapsed or not last.stands
        if situation.channels is None:
            wait_s = min(2 * last.wait_s, tuning.LAST_RETRY_S)
    return Rejection(news.targets_db[user], situation, news.now_s + wait_s, wait_s, has_relapsed)
