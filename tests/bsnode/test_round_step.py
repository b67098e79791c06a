"""What one round remembers, how long it waits, and how fast it lets power rise."""

import math
from dataclasses import FrozenInstanceError, fields, replace

import numpy as np
import pytest

from bsnode.backhaul import Neighbourhood
from bsnode.coordination.states import Mode, State
from bsnode.coordination.step import _most_w, _moved, step
from bsnode.coordination.view import gather
from tests.helpers.rounds import (
    at_rest,
    later,
    with_own,
)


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


def test_a_bs_on_its_own_still_waits_three_rounds():
    news = at_rest().news
    alone = gather(news.view.own.model_copy(update={"neighbours": ()}), {})
    for round_s, wait_s in [(1.0, 3.0), (0.001, 0.1)]:
        assert replace(news, view=alone, around=Neighbourhood(round_s=round_s)).wait_s == wait_s
