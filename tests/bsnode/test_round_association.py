"""When one round orders, judges and undoes a handover."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest

from bsnode.coordination import association, tuning
from bsnode.coordination.association import Standing
from bsnode.coordination.states import Moves, Setback
from cellbeam import solve
from protocol.wire.fields import MAX_VALUE
from protocol.wire.gain_report import user_keys
from tests.helpers.associations import swapped
from tests.helpers.rounds import (
    later,
    rounds_of,
    with_own,
    with_settings,
)

STILL = Standing(change=0.0, is_still=True, is_trying=False)


@functools.cache
def first_order(has_caps):
    caps = {"max_power_w": np.full(2, solve(swapped(), association="best").total_power_w)}
    taken = rounds_of(swapped(**caps if has_caps else {}), 0, 5, association="best")
    return next(each for each in taken if each.after.moves.orders)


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
