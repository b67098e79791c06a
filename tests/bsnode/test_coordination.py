"""Single rounds of coordination: a real BS's state and news, with one thing changed at a time."""

import functools
import math
from dataclasses import FrozenInstanceError, fields, replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest

from bsnode.backhaul import Neighbourhood
from bsnode.coordination import admission, association, tuning
from bsnode.coordination.association import Standing
from bsnode.coordination.corrections import Correction, Measured, precision
from bsnode.coordination.news import News
from bsnode.coordination.plan import _is_near, plan_of
from bsnode.coordination.states import Mode, Moves, Rejection, Setback, State
from bsnode.coordination.step import Effects, _corrected, _most_w, _moved, step
from bsnode.coordination.view import gather
from cellbeam import solve
from cellbeam.maths.network_gains import network_gains
from protocol.wire.fields import MAX_VALUE
from protocol.wire.gain_report import user_keys
from tests.helpers.associations import swapped
from tests.helpers.simulations import simulation_of
from tests.helpers.small_drops import capped, chain, trio

STILL = Standing(change=0.0, is_still=True, is_trying=False)


class Round(NamedTuple):
    before: State
    news: News
    after: State
    effects: Effects


def rounds_of(problem, bs, delays, **settings):
    taken = []

    def noting(before, news):
        taken.append(Round(before, news, *step(before, news)))
        return taken[-1][2:]

    with patch("bsnode.rounds.step", noting):
        simulation = simulation_of(problem, delay_ms=20, power_period_s=0.007, **settings)
        simulation.run(0.01)
        simulation.run_until(0.02 * delays)
    return [each for each in taken if each.news.view.own.bs == bs]


def with_own(news, **changes):
    """As if its own report said this."""
    view = news.view
    own = view.own.model_copy(update=changes)
    reports = tuple(own if report is view.own else report for report in view.reports)
    return replace(news, view=replace(view, own=own, reports=reports))


def with_settings(news, **changes):
    return replace(news, settings=news.settings.model_copy(update=changes))


def later(news, waits):
    return replace(news, now_s=news.now_s + waits * news.wait_s)


@functools.cache
def at_rest():
    return rounds_of(trio(), 0, 12)[-1]


@functools.cache
def first_order(has_caps):
    caps = {"max_power_w": np.full(2, solve(swapped(), association="best").total_power_w)}
    taken = rounds_of(swapped(**caps if has_caps else {}), 0, 5, association="best")
    return next(each for each in taken if each.after.moves.orders)


def test_what_a_round_is_given_and_gives_cannot_be_changed():
    before, news, _, effects = at_rest()
    plan = effects.plan
    for frozen in (before, before.moves, news, news.view, effects, plan, plan.model, plan.point):
        with pytest.raises(FrozenInstanceError):
            setattr(frozen, fields(frozen)[0].name, None)


def test_a_bs_that_has_just_started_has_nothing_to_wait_for():
    state = State()
    assert state.posed_s == state.moved_s == state.shaken_s == state.moves.acted_s == -math.inf
    assert not (state.drift or state.phase.is_sharing or state.moves.merit or state.holds_air)


def test_an_absurd_report_gives_a_plan_that_claims_nothing():
    before, news, *_ = at_rest()
    with patch("bsnode.coordination.plan.Model.of", side_effect=ArithmeticError):
        plan = plan_of(before, news)
    claims = plan.has_beams, plan.is_spent, plan.caps_bind, plan.is_agreed, plan.fits
    assert not any([*claims, plan.is_overloaded, plan.is_paced, plan.excess])
    assert (plan.share, plan.best_share, plan.from_others_w(0, 0)) == (1, math.inf, 0)
    assert (plan.weights == news.reported).all()


def test_the_model_expects_from_other_cells_what_the_optimum_brings():
    problem, plan = trio(), at_rest().effects.plan
    best = solve(problem, tol=1e-9)
    heard_w = network_gains(problem.links, problem.serving_bs, best.beams) * best.power_w
    for user in np.flatnonzero(problem.serving_bs == 0):
        from_others_w = heard_w[user, problem.serving_bs != 0].sum()
        np.testing.assert_allclose(plan.from_others_w(0, user), from_others_w, 1e-2)


@functools.cache
def priced_in_a_partial_view():
    return rounds_of(capped(chain(), [1, 4, 1, 1, 1]), 1, 25)[-1]


@pytest.mark.parametrize("load_of_cap", [0.25, 0.9, 1.1, 2.5])
def test_a_price_in_a_partial_view_follows_the_excess(load_of_cap):
    before, news, *_ = priced_in_a_partial_view()
    own = news.view.own
    plan = plan_of(before, with_own(news, cap_w=own.cap_w / load_of_cap))
    assert plan.excess == pytest.approx(load_of_cap - 1, abs=0.01)
    assert plan.fits == (load_of_cap < 1) == (plan.own_prices[0] < own.price)
    assert 1 / 3 - 1e-9 < plan.own_prices[0] / own.price < 3 + 1e-9
    assert not (plan.is_spent or plan.is_overloaded)


@pytest.mark.parametrize(("admit", "most"), [(True, 81), (False, 1000)])
@pytest.mark.parametrize("is_over", [False, True])
def test_a_cap_that_is_passed_at_the_highest_price_is_an_overload(admit, most, is_over):
    before, news, *_ = priced_in_a_partial_view()
    news = with_settings(news, admit=admit)
    cap_w = news.view.own.cap_w * (0.01 if is_over else 100)
    # The report's duals were made for a far lower price, which would otherwise hold the step up.
    with patch.object(tuning, "GROWTH", 1e9), patch.object(tuning, "NEAR", 1e9):
        plan = plan_of(before, with_own(news, cap_w=cap_w, price=float(2 * most)))
    assert plan.is_spent == plan.is_overloaded == is_over
    assert plan.own_prices[0] == pytest.approx(most if is_over else most / 3)


HALF_THE_GAIN = Measured(
    demand_w=1.0, gain_factor=0.5, heard_w=3.0, in_cell_w=1.0, noise_w=1.0, others_w={1: 1.0}
)


def test_a_correction_is_taken_whole_at_first_and_in_part_when_it_turns_back():
    first, distance = Correction().toward(HALF_THE_GAIN, 1.0, is_exact=False)
    assert (*first[:3], distance) == pytest.approx((2, 0, 1, math.log(2)))
    louder = HALF_THE_GAIN._replace(gain_factor=1.0, heard_w=3.3)
    second, distance = first.toward(louder, 1.0, is_exact=False)
    undone = math.log(2 / 1.1)
    share = 1 / (1 + undone / math.log(2))
    expected = 2 ** (1 - share), 0.3 * share, 0.3 / 3.3, share * undone
    assert (*second[:3], distance) == pytest.approx(expected)
    assert precision({0: first}) == 1e-4 and precision({}) == 0
    assert precision({0: Correction(size=1e-3)}) == pytest.approx(1e-5)


@pytest.mark.parametrize(("is_exact", "extra_w"), [(True, 97), (False, 10)])
def test_only_exact_matrices_put_all_the_excess_down_to_noise(is_exact, extra_w):
    loud = HALF_THE_GAIN._replace(gain_factor=1.0, heard_w=100.0)
    found, _ = Correction().toward(loud, 1.0, is_exact=is_exact)
    assert found[:2] == pytest.approx((100 / (3 + extra_w), extra_w))


@pytest.mark.parametrize(
    "reason", ["none", "a cap", "short", "unsure", "exact", "outrun", "spent", "a share"]
)
def test_corrections_go_on_only_while_something_needs_them(reason):
    _, news, state, effects = at_rest()
    user = min(news.targets_db)
    said = {"a cap": {"cap_w": 1.0}, "short": {"short": True}, "unsure": {"unsure": True}}
    news = replace(
        with_own(news, trouble_hops=0, **said.get(reason, {})),
        measured={user: HALF_THE_GAIN},
        is_exact=reason == "exact",
        is_held=reason == "outrun",
    )
    plan = replace(effects.plan, is_spent=reason == "spent", share=1 - (reason == "a share") / 2)
    after = _corrected(state, later(news, 1), plan)
    assert (user in after.corrections) == (after.moved_s > state.moved_s) == (reason != "none")


@pytest.mark.parametrize(
    ("errors", "is_short", "is_taken"), [(2.1, False, True), (1.9, False, False), (0.5, True, True)]
)
def test_a_difference_within_twice_its_error_is_no_news(errors, is_short, is_taken):
    _, news, state, effects = at_rest()
    user, error = min(news.targets_db), 0.01
    seen = HALF_THE_GAIN._replace(gain_factor=math.exp(-errors * error), error=error)
    news = with_own(news, trouble_hops=0, cap_w=1.0, short=is_short)
    state = replace(state, corrections={user: Correction(error=error)})
    after = _corrected(state, replace(news, measured={user: seen}, is_exact=False), effects.plan)
    assert (after.corrections[user].factor > 1) == is_taken


@pytest.mark.parametrize(
    ("still_waits", "posed_waits", "is_rejected"), [(0, 0, False), (0, 1.5, True), (2, 0, True)]
)
def test_nobody_is_rejected_while_an_offer_may_be_on_its_way(still_waits, posed_waits, is_rejected):
    _, news, state, _ = at_rest()
    news = later(with_settings(news, admit=True, association="best"), 10)
    user = min(news.targets_db)
    state = replace(
        state,
        moved_s=news.now_s - still_waits * news.wait_s,
        posed_s=news.now_s - posed_waits * news.wait_s,
    )
    with patch.object(admission, "evidence", return_value=admission.Evidence(False, True, [user])):
        after, _ = step(state, news)
    assert after.rejected == ({user} if is_rejected else set())
    assert after.mode is (Mode.SEEKING if is_rejected else Mode.SERVING)


def moved(moves, given, standing=STILL, news=None, **of_plan):
    plan = replace(given.effects.plan, **of_plan)
    return association.step(moves, news or given.news, plan, standing)


@pytest.mark.parametrize("has_caps", [False, True])
def test_an_order_that_is_not_obeyed_is_withdrawn_and_counts_only_under_limits(has_caps):
    given = first_order(has_caps)
    ((user, bs),) = given.after.moves.orders.items()
    moves = replace(given.after.moves, setbacks={(user, bs): Setback(0.5, 0.0)})
    assert moved(moves, given, news=later(given.news, tuning.STILL_ROUNDS - 0.1)) == moves
    lapsed = moved(moves, given, news=later(given.news, tuning.STILL_ROUNDS + 0.1))
    assert lapsed == replace(moves, orders={}, setbacks=moves.setbacks if has_caps else {})


def test_no_order_is_given_during_a_recall_or_a_trial_or_on_offers_in_doubt():
    given = first_order(False)
    ((_, setback),) = moved(Moves(), given).setbacks.items()
    recalling = Moves(recalls={99: 1}, acted_s=given.news.now_s)
    assert moved(recalling, given) == recalling
    assert moved(Moves(), given, STILL._replace(is_trying=True)) == Moves()
    saving = 1 / setback.ratio - 1
    assert moved(Moves(), given, STILL._replace(change=0.99 * saving)).orders
    assert moved(Moves(), given, STILL._replace(change=1.01 * saving)) == Moves()


@pytest.mark.parametrize(("share_of_saving", "is_moved"), [(0.99, True), (1.01, False)])
def test_a_move_must_save_more_than_the_users_hysteresis(share_of_saving, is_moved):
    given = first_order(False)
    (((user, _), setback),) = moved(Moves(), given).setbacks.items()
    hysteresis_db = -10 * share_of_saving * math.log10(setback.ratio)
    entry = given.news.attached[user].model_copy(update={"hysteresis_db": hysteresis_db})
    news = replace(given.news, attached={user: entry})
    assert bool(moved(Moves(), given, news=news).orders) == is_moved


@pytest.mark.parametrize("share", [1.0, 0.5, 2.0])
def test_first_moves_under_limits_go_together_and_must_beat_the_present_beams(share):
    given = first_order(True)
    moves = moved(Moves(), given, share=share, fits=False)
    assert moves.orders == moves.watched == given.after.moves.orders and not moves.setbacks
    power_w = given.effects.plan.point.power_w.sum()
    assert moves.score == pytest.approx(math.log(power_w) if share == 1 else 1e3 - math.log(share))


def test_later_moves_under_limits_are_named_first_and_go_in_turn():
    given = first_order(True)
    named = moved(Moves(acted_s=0.0), given, fits=False)
    assert named.merit > 0 and not named.orders and named.acted_s == given.news.now_s
    for waits, merit, is_first in [(0.9, 1e9, False), (1.1, 1e9, True), (1.1, None, False)]:
        news = later(with_own(given.news, merit=merit), waits)
        moves = moved(named, given, news=news, fits=False)
        assert moves.watched == (given.after.moves.orders if is_first else {})


@pytest.mark.parametrize(("rise", "is_undone"), [(-0.1, False), (0.5, False), (2, True)])
def test_a_move_is_undone_if_the_power_rose_by_more_than_the_tolerance(rise, is_undone):
    given = first_order(True)
    score = math.log(given.effects.plan.point.power_w.sum())
    moves = Moves(watched={99: 1}, score=score - rise * given.news.settings.tol, merit=1.0)
    judged = moved(moves, given, share=1.0, fits=True)
    assert not judged.watched and judged.recalls == ({99: 1} if is_undone else {})
    assert judged.shuns(99, 0, 0.01) == (not is_undone) == (not judged.merit)


@pytest.mark.parametrize(
    ("failed_at", "ratio", "is_shunned"),
    [(0.8, 0.41, True), (0.8, 0.39, False), (1e-5, 1e-7, True)],
)
def test_a_failed_move_is_shunned_until_it_promises_twice_as_much(failed_at, ratio, is_shunned):
    moves = Moves(setbacks={(3, 1): Setback(failed_at, 0.0)})
    assert moves.shuns(3, 1, ratio) == is_shunned and not moves.shuns(3, 2, ratio)


@pytest.mark.parametrize("is_still", [False, True])
def test_a_failed_move_is_not_repeated_on_the_word_of_unfinished_beams(is_still):
    given = first_order(True)
    (move,) = given.after.moves.orders.items()
    score = math.log(given.effects.plan.point.power_w.sum())
    moves = Moves(setbacks={move: Setback(2.0, score)}, acted_s=0.0)
    standing, news = STILL._replace(is_still=is_still), with_own(given.news, price=1.0)
    assert bool(moved(moves, given, standing, news, share=1.0, fits=True).orders) == is_still


@pytest.mark.parametrize(("factor", "is_kept"), [(1.9, True), (2.1, False), (1 / 2.1, False)])
def test_a_failed_move_is_forgotten_once_the_power_is_twice_or_half(factor, is_kept):
    given = first_order(True)
    score = math.log(factor * given.effects.plan.point.power_w.sum())
    moves = Moves(setbacks={(99, 1): Setback(0.5, score)})
    assert ((99, 1) in moved(moves, given, share=1.0, fits=True).setbacks) == is_kept


@pytest.mark.parametrize(
    ("objective", "score_share", "best_share", "is_undone"),
    [
        ("max-min", 4.0, 1.9, True),
        ("max-min", 4.0, 2.1, False),
        ("min-power", 0.9, 0.4, True),
        ("min-power", 0.7, 0.4, False),
        ("min-power", 4.0, 0.6, False),
    ],
)
@pytest.mark.parametrize("is_alone", [True, False])
def test_a_move_is_undone_early_if_no_beams_could_reach_half_the_share_before_it(
    objective, score_share, best_share, is_undone, is_alone
):
    given = first_order(True)
    merit = MAX_VALUE / (2 - is_alone)
    moves = Moves(watched={99: 1}, score=1e3 - math.log(score_share), merit=merit)
    news, restless = with_settings(given.news, objective=objective), STILL._replace(is_still=False)
    judged = moved(moves, given, restless, news, share=best_share, best_share=best_share)
    assert bool(judged.recalls) == (is_undone and is_alone)


@pytest.mark.parametrize(
    ("said", "fits", "is_at_once"),
    [
        ({}, True, True),
        ({}, False, False),
        ({"price": 1.5}, True, False),
        ({"merit": 1.0 * MAX_VALUE}, True, False),
        ({"merit": MAX_VALUE / 2}, True, True),
    ],
)
def test_moves_go_in_turn_only_while_a_limit_binds_or_another_goes_alone(said, fits, is_at_once):
    given = first_order(True)
    news = with_own(given.news, **{"price": 1.0} | said)
    assert bool(moved(Moves(acted_s=0.0), given, news=news, fits=fits).orders) == is_at_once


def test_a_move_that_waits_states_the_watts_that_it_promises_to_a_decibel():
    given = first_order(True)
    plan, news = given.effects.plan, with_own(given.news, price=1.0)
    (((user, _), taken),) = moved(Moves(acted_s=0.0), given, news=news, fits=True).setbacks.items()
    promised_w = plan.point.blame[plan.model.find(user_keys(0, [user]))[0][0]] * (1 - taken.ratio)
    merit_db = 10 * math.log10(moved(Moves(acted_s=0.0), given, fits=False).merit)
    assert merit_db == pytest.approx(round(10 * math.log10(promised_w)))


@pytest.mark.parametrize(("share", "is_moved"), [(0.99, True), (1.01, False)])
def test_an_offer_must_save_more_than_twice_the_error_of_the_measurements(share, is_moved):
    given = first_order(False)
    ((_, setback),) = moved(Moves(), given).setbacks.items()
    news = with_own(given.news, error=share * (1 / setback.ratio - 1) / 2)
    assert bool(moved(Moves(), given, news=news).orders) == is_moved


def test_an_order_that_was_obeyed_has_not_lapsed():
    given = first_order(False)
    here = min(given.news.targets_db)
    gone = Moves(orders={99: here}, acted_s=0.0)
    assert moved(gone, given, news=later(given.news, 9)).orders == given.after.moves.orders


@pytest.mark.parametrize(
    ("said", "settings", "of_plan", "is_calm", "is_still", "is_overloaded"),
    [
        ({}, {}, {"is_overloaded": True}, False, False, True),
        ({"precision": 1e-4}, {}, {"is_overloaded": True}, False, False, False),
        ({"unsure": True}, {}, {"is_overloaded": True}, False, False, False),
        ({"precision": 1e-4}, {}, {"is_overloaded": True}, True, False, True),
        ({}, {"admit": True}, {}, True, True, True),
        ({}, {"admit": True}, {}, True, False, False),
        ({}, {"admit": True}, {"is_agreed": False}, True, True, False),
        ({}, {}, {}, True, True, False),
        ({"precision": 1e-4, "short": True}, {}, {}, True, True, True),
        ({"precision": 1e-4, "short": True}, {}, {}, True, False, False),
        ({"precision": 1e-4, "short": True}, {"objective": "max-min"}, {}, True, True, False),
        ({"precision": 1e-4}, {}, {}, True, True, False),
        ({"short": True}, {}, {}, True, True, False),
    ],
)
def test_what_counts_as_an_overload_in_a_whole_view(
    said, settings, of_plan, is_calm, is_still, is_overloaded
):
    _, news, state, effects = at_rest()
    news, plan = with_settings(with_own(news, **said), **settings), effects.plan
    found = admission.evidence(state, news, replace(plan, fits=False, **of_plan), is_calm, is_still)
    assert (found.fits, found.is_overloaded) == (False, is_overloaded)


@pytest.mark.parametrize(
    ("has_left", "has_relapsed", "owed"), [(0, False, []), (1, False, [92, 91, 90]), (1, True, [])]
)
def test_trials_are_owed_once_a_user_has_left_and_the_last_rejected_goes_first(
    has_left, has_relapsed, owed
):
    _, news, state, _ = at_rest()
    now = admission._situation(news)
    # Those who were rejected first were out of the duals by the time of the later rejections.
    then = {90: {90}, 91: set(), 92: {92}}
    rejections = {
        user: Rejection(
            0.0, now._replace(users=now.users | more | {*[99] * has_left}), 0, 5, has_relapsed
        )
        for user, more in then.items()
    }
    assert admission.trials(replace(state, rejections=rejections), news) == (owed, [], math.inf)


@pytest.mark.parametrize(
    ("last", "channels", "wait_s"),
    [(None, None, 5), (10, None, 20), (50, None, 80), (10, 1, 5)],
)
def test_trials_on_a_timer_back_off_only_beside_a_bs_that_says_nothing(last, channels, wait_s):
    news = at_rest().news
    user, now = min(news.targets_db), admission._situation(news)._replace(channels=channels)
    earlier = {user: Rejection(0.0, now, 0.0, last, False, stands=False)} if last else {}
    found = admission._rejection(user, earlier, now, news)
    assert found[2:] == (news.now_s + wait_s, wait_s, bool(last), True)


@pytest.mark.parametrize(
    ("ratio", "factor", "is_near"),
    [
        (1.29, 1, True),
        (1.31, 1, False),
        (0.71, 1, True),
        (0.69, 1, False),
        (2.58, 2, True),
        (2.62, 2, False),
        (0.355, 2, True),
        (0.345, 2, False),
    ],
)
def test_duals_are_near_within_three_tenths_beyond_what_prices_explain(ratio, factor, is_near):
    assert _is_near(np.array([3.0, 5 * ratio]), np.array([3.0, 5.0]), math.log(factor)) == is_near


def test_beams_fit_only_if_every_report_was_made_for_the_same_users():
    before, news, *_ = rounds_of(capped(trio(), [3, 1, 1], share=2), 0, 12)[-1]
    assert plan_of(before, news).fits
    assert not plan_of(replace(before, membership=before.membership + 1), news).fits


@pytest.mark.parametrize(
    ("shaken_waits", "posed_waits", "is_stepped"),
    [(0.9, 3.9, False), (1.1, 0, True), (0, 4.1, True)],
)
def test_a_price_that_no_model_foresees_waits_for_its_answer_but_not_for_ever(
    shaken_waits, posed_waits, is_stepped
):
    before, news, *_ = priced_in_a_partial_view()
    own, now_s, wait_s = news.view.own, news.now_s, news.wait_s
    state = replace(
        before, shaken_s=now_s - shaken_waits * wait_s, posed_s=now_s - posed_waits * wait_s
    )
    plan = plan_of(state, with_own(news, blocked=True, cap_w=own.cap_w / 1.1))
    assert plan.is_paced and (plan.own_prices[0] > own.price) == is_stepped


@pytest.mark.parametrize(
    ("is_paced", "excess", "price", "change", "is_shaken"),
    [
        (False, 0.02, 1, 0.009, False),
        (False, 0.02, 1, 0.011, True),
        (True, 0.02, 1, 0.0019, False),
        (True, 0.02, 1, 0.0021, True),
        (True, -0.02, 1, 0.0021, False),
        (True, -0.02, 2, 0.0021, True),
        (True, 9.0, 2, 0.29, False),
    ],
)
def test_calm_is_a_tenth_of_the_excess_while_a_price_awaits_its_answer(
    is_paced, excess, price, change, is_shaken
):
    _, news, state, effects = at_rest()
    prices = np.array([float(price)])
    plan = replace(effects.plan, is_paced=is_paced, excess=excess, own_prices=prices)
    news = later(with_own(news, price=float(price)), 5)
    after = _moved(replace(state, drift=change / 2), news, plan, change / 2)
    assert (after.shaken_s == news.now_s, after.drift) == (is_shaken, 0 if is_shaken else change)
    if is_paced:
        after = _moved(state, news, replace(plan, own_prices=2 * prices), change)
        assert (after.drift, after.shaken_s, after.posed_s) == (0, news.now_s, news.now_s)


def test_after_a_rest_an_upset_counts_as_one_wait_old():
    _, news, state, _ = at_rest()
    news = later(news, 100)
    assert step(state, news)[0].posed_s == pytest.approx(news.now_s - news.wait_s)


@pytest.mark.parametrize(
    ("mode", "is_exact", "is_held", "on_air", "rounds", "most"),
    [
        (Mode.SERVING, True, False, 8, 1, math.inf),
        (Mode.SEEKING, True, False, 0.1, 1, 2),
        (Mode.SEEKING, True, False, 8, 0.5, 16),
        (Mode.SEEKING, True, True, 8, 0.5, 8 * 2**0.25),
        (Mode.SEEKING, False, True, 8, 0.5, 8 * 2**0.5),
        (Mode.SEEKING, False, True, 8, 9, 16),
        (Mode.SEEKING, False, False, 700, 1, 1000),
        (Mode.SEEKING, False, False, 3000, 1, 3000),
        (Mode.SERVING, False, False, 3000, 1, 6000),
    ],
)
def test_how_fast_power_may_rise(mode, is_exact, is_held, on_air, rounds, most):
    """Powers are in units of what its users would need with no interference."""
    news = at_rest().news
    lone_w, elapsed_s = news.view.own.lone_w, rounds * news.around.round_s
    given = {"is_exact": is_exact, "is_held": is_held, "on_air_w": on_air * lone_w}
    assert _most_w(mode, replace(news, elapsed_s=elapsed_s, **given)) == pytest.approx(
        most * lone_w
    )


@pytest.mark.parametrize(
    ("is_calm", "is_proven", "rounds", "rival", "is_overloaded", "is_blamed"),
    [
        (True, False, 0, None, True, True),
        (False, True, 3.1, None, True, True),
        (False, True, 2.9, None, False, False),
        (False, False, 3.1, None, False, False),
        (True, False, 0, 3000.0, True, False),
    ],
)
def test_in_a_partial_view_the_bs_that_is_most_to_blame_rejects_once_others_have_heard(
    is_calm, is_proven, rounds, rival, is_overloaded, is_blamed
):
    _, news, state, effects = priced_in_a_partial_view()
    live = {bs: said.model_copy(update={"strain": rival}) for bs, said in news.around.live.items()}
    news = replace(news, around=replace(news.around, live=live))
    state = replace(state, posed_s=news.now_s - rounds * news.around.round_s)
    plan = replace(effects.plan, fits=False, is_spent=True, is_overloaded=is_proven)
    found = admission.evidence(state, news, plan, is_calm, is_still=False)
    assert found[:3] == (False, is_overloaded, [1] if is_blamed else [])
    blame_db = 10 * math.log10(plan.weights[0] * news.measured[1].heard_w)
    assert found.relative_load == pytest.approx(2000 + blame_db, abs=0.05)


@pytest.mark.parametrize(("fits", "is_calm"), [(True, True), (True, False), (False, True)])
def test_in_a_partial_view_users_fit_only_once_all_is_calm(fits, is_calm):
    _, news, state, effects = priced_in_a_partial_view()
    found = admission.evidence(state, news, replace(effects.plan, fits=fits), is_calm, False)
    assert found == (fits and is_calm, False, [], 0 if fits else 1)


def test_a_bs_on_its_own_still_waits_three_rounds():
    news = at_rest().news
    alone = gather(news.view.own.model_copy(update={"neighbours": ()}), {})
    for round_s, wait_s in [(1.0, 3.0), (0.001, 0.1)]:
        assert replace(news, view=alone, around=Neighbourhood(round_s=round_s)).wait_s == wait_s
