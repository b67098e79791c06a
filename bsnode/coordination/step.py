"""The step that a BS takes once a round."""

import math
from dataclasses import dataclass, replace

from bsnode.change import relative_change
from bsnode.coordination import admission, association, tuning
from bsnode.coordination.corrections import Correction
from bsnode.coordination.news import News
from bsnode.coordination.plan import Plan, plan_of
from bsnode.coordination.states import Cause, Mode, Phase, State, transition
from cellbeam.constraints import is_shared
from protocol.wire.gain_report import MAX_PHASE


@dataclass(frozen=True)
class Effects:
    plan: Plan
    change: float  # of the levels; 0 if the beams are to stay as they are
    cause: Cause | None  # of a transition
    most_w: float  # on air
    is_troubled: bool  # so that views near it widen
    relative_load: float
    trials: admission.Trials
    still_s: float  # when it is settled, if nothing more moves
    due_s: float  # when to step again, even with no news


def step(before: State, news: News) -> tuple[State, Effects]:
    """Moves the duals and the price, and decides whom to serve."""
    now_s, view, wait_s = news.now_s, news.view, news.wait_s
    state = _posed(before, news)
    if now_s >= state.moved_s + wait_s:  # whatever moves now is a new upset
        state = replace(state, posed_s=max(state.posed_s, now_s - wait_s))
    is_late = now_s >= state.posed_s + tuning.LATE * wait_s
    plan = plan_of(state, news)
    change = math.inf if news.has_new_matrices else relative_change(state.levels, plan.levels)
    if (
        view.is_whole
        and plan.model
        and news.has_all_matrices
        and view.own.roster != state.membership
    ):
        change = max(change, 2 * plan.quiet)
    change *= change > plan.quiet
    state = _moved(_corrected(state, news, plan), news, plan, change)
    still_s, calm_s = state.moved_s + wait_s, state.shaken_s + wait_s
    is_still, is_calm = now_s >= still_s, is_late or now_s >= calm_s

    is_ready = is_calm or (plan.has_beams and change < tuning.NEAR)
    causes = {Cause.READY if is_ready or news.settings.algorithm != "fast" else Cause.UPSET}
    causes |= {Cause.STILL} if is_still else set()
    if is_choosing := news.settings.association == "best":
        is_trying = state.holds_air or any(report.has_candidate for report in view.reports)
        standing = association.Standing(change, is_still or is_late, is_trying)
        state = replace(state, moves=association.step(state.moves, news, plan, standing))
    is_sure = is_late or not (view.is_unsure or state.moves.merit)
    found = admission.evidence(state, news, plan, is_sure and is_calm, is_sure and is_still)
    if news.settings.admit:
        if is_choosing and not is_still and now_s < state.posed_s + wait_s:
            found = found._replace(is_overloaded=False, culprits=())  # an offer may be on its way
        state, cause = admission.step(state, news, found, causes)
    else:
        state, cause = _sharing(state, news, plan, found.is_overloaded, causes)

    trials = admission.trials(state, news)
    times_s = [calm_s, still_s, trials.next_s]
    is_busy = state.moved_s == now_s or state.mode is Mode.SEEKING or news.is_held
    is_handing_over = is_choosing and (state.moves.merit or view.own.merit or view.own.unsure)
    # Its own report in the view is a round old, and may be all that holds a rejection up.
    is_held_up = is_still and plan.is_overloaded and view.own.unsure
    if is_busy or is_handing_over or is_held_up or state.phase is not before.phase:
        times_s.append(now_s + news.around.round_s)
    if state.phase.is_sharing and view.channels != state.phase.channels:
        times_s.append(state.phase.retry_s)
    is_troubled = plan.is_priced or plan.share != 1 or plan.is_spent or news.is_short or is_late
    # No BS can see that a shared limit is passed, so the model must agree with the air.
    is_troubled |= not news.is_exact and bool(is_shared(view.own.limit_keys).any())
    return state, Effects(
        plan=plan,
        change=change,
        cause=cause,
        most_w=_most_w(state.mode, news),
        is_troubled=is_troubled or news.is_outrun or bool(state.rejected),
        relative_load=found.relative_load,
        trials=trials,
        still_s=math.inf if state.moves.merit else still_s,
        due_s=min((at_s for at_s in times_s if at_s > now_s), default=math.inf),
    )


def _posed(state: State, news: News) -> State:
    """An overload is looked into again when targets change, and now and then as channels do."""
    view, phase = news.view, state.phase
    if view.is_whole:
        number = max(phase.number, *(report.phase or 0 for report in view.reports))
        if number == phase.number and phase.is_sharing:
            is_due = news.now_s >= phase.retry_s
            number += phase.asks != view.asks or (is_due and phase.channels != view.channels)
        phase = phase if number == phase.number else _phase(number, news)
    membership = view.membership(phase.number)
    if (membership, view.channels) == (state.membership, state.channels):
        return state
    state = replace(state, phase=phase, channels=view.channels, dampings={})
    return (
        state
        if membership == state.membership
        else replace(state, membership=membership, posed_s=news.now_s)
    )


def _phase(number: int, news: News) -> Phase:
    view, retry_s = news.view, news.now_s + tuning.FIRST_RETRY_S
    proof = view.own.numbers.duals, view.own.share or 1.0
    return Phase(min(number, MAX_PHASE), view.asks, view.channels, retry_s, proof)


def _corrected(state: State, news: News, plan: Plan) -> State:
    """Takes in the measurements. Far from any trouble, the closed loop needs no model."""
    view, is_near, change = news.view, news.is_near_trouble, 0.0
    # A cap's room depends on the error, so to drop that could bring the trouble back.
    held = {
        user: each
        for user, each in state.corrections.items()
        if user in news.targets_db and (is_near or each.size or each.error)
    }
    is_short = view.is_short or (plan.share != 1 and not news.is_exact)
    # With no limit to keep, corrections only have to find beams that work. Going on from there,
    # they can swing against power control for ever.
    is_needed = view.is_limited or news.is_exact or is_short or plan.is_spent
    is_needed |= view.is_unsure or news.is_outrun
    for user, seen in news.measured.items() if is_near or held else ():
        older, in_view_w = held.get(user, Correction()), 0.0
        if seen.others_w is not None and (plan.is_paced or not view.has_older_nodes):
            is_due, in_view_w = is_near or user in held, sum(seen.others_w.values())
        else:  # only the model says what the other BSs bring, and it holds only at rest
            is_due = (is_short or user in held) and news.now_s >= state.shaken_s + news.wait_s
            seen, in_view_w = seen._replace(others_w=None), plan.from_others_w(view.own.bs, user)
        newer, distance = older.toward(seen, in_view_w, is_exact=news.is_exact)
        if not view.is_whole and (now_w := seen.others_w) is not None:
            then_w = older.others_w or {}
            distance += sum(abs(w - then_w.get(bs, 0.0)) for bs, w in now_w.items()) / seen.heard_w
        # One within its error is no news, unless users are short of power for it.
        is_news = is_needed and distance > max(plan.quiet, 0.0 if is_short else 2 * seen.error)
        is_news |= bool(older.size) and not newer.size  # or it would doubt true matrices for ever
        if is_due and (is_news or abs(seen.error - older.error) > max(seen.error, older.error) / 3):
            held[user], change = newer, max(change, distance, plan.quiet)
    moved_s = news.now_s if change else state.moved_s
    return replace(state, corrections=held, drift=state.drift + change, moved_s=moved_s)


def _moved(state: State, news: News, plan: Plan, change: float) -> State:
    """Changes add up, so that a slow crawl is not taken for calm."""
    state, calm = replace(state, dampings=plan.dampings), tuning.CALM
    if change or news.around.is_awaited:
        drift = math.inf if news.around.is_awaited else state.drift + change
        state = replace(state, levels=plan.levels, drift=drift, moved_s=news.now_s)
    if plan.is_paced and change and (plan.own_prices != news.view.own.limit_prices).any():
        return replace(state, drift=0.0, shaken_s=news.now_s, posed_s=news.now_s)
    if plan.is_paced and (plan.is_priced or plan.excess > 0):
        calm = min(abs(plan.excess) / 10, tuning.NEAR)  # so that the last step's answer is known
    return replace(state, drift=0.0, shaken_s=news.now_s) if state.drift > calm else state


def _sharing(
    state: State, news: News, plan: Plan, is_overloaded: bool, causes: set[Cause]
) -> tuple[State, Cause | None]:
    """With no admission, everyone stays. In a whole view the phase says when an overload begins."""
    phase = state.phase
    if news.view.is_whole:
        # Corrections that were measured at a bounded power say little of a higher one.
        is_over = plan.share == 1 and not news.view.precision
        if is_over if phase.is_sharing else is_overloaded:
            phase = _phase(phase.number + 1, news)
        is_overloaded = state.phase.is_sharing and plan.is_spent and plan.share < 1
    found = Cause.OVERLOAD if is_overloaded else Cause.RELIEF
    mode, cause = transition(state.mode, {*causes, found})
    return replace(state, mode=mode, phase=phase), cause


def _most_w(mode: Mode, news: News) -> float:
    """Power rises slowly behind beams that are unfinished, or made from doubtful matrices."""
    if mode is not Mode.SEEKING and (news.is_exact or news.settings.algorithm != "fast"):
        return math.inf
    lone_w, rounds = news.view.own.lone_w, min(news.elapsed_s / news.around.round_s, 1.0)
    # Exact matrices lose nothing by waiting. Others are corrected only at the power that is needed.
    rounds *= 0.5 if news.is_exact else 1.0
    grown_w = news.on_air_w * tuning.HEADROOM ** (rounds if news.is_held else 1)
    grown_w = min(grown_w, tuning.MAX_RISE * lone_w) if mode is Mode.SEEKING else grown_w
    return max(tuning.HEADROOM * lone_w, news.on_air_w, grown_w)
