"""The duals and prices that one round plans."""

import math
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from bsnode.coordination import tuning
from bsnode.coordination.plan import _is_near, plan_of
from cellbeam import solve
from cellbeam.maths.network_gains import network_gains
from tests.helpers.rounds import (
    at_rest,
    priced_in_a_partial_view,
    rounds_of,
    with_own,
    with_settings,
)
from tests.helpers.small_drops import capped, trio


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
