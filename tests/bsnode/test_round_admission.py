"""When one round finds an overload, rejects a user, or owes it a trial."""

import math
from dataclasses import replace
from unittest.mock import patch

import pytest

from bsnode.coordination import admission
from bsnode.coordination.states import Mode, Rejection
from bsnode.coordination.step import step
from tests.helpers.rounds import at_rest, later, priced_in_a_partial_view, with_own, with_settings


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
