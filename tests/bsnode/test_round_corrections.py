"""Which measurements one round takes into the model, and how far."""

import math
from dataclasses import replace

import pytest

from bsnode.coordination.corrections import Correction, Measured, precision
from bsnode.coordination.step import _corrected
from tests.helpers.rounds import at_rest, later, with_own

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
