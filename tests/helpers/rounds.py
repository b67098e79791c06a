"""Single rounds of coordination: a real BS's state and news, to change one thing at a time."""

import functools
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

from bsnode.coordination.news import News
from bsnode.coordination.states import State
from bsnode.coordination.step import Effects, step
from tests.helpers.simulations import simulation_of
from tests.helpers.small_drops import capped, chain, trio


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
def priced_in_a_partial_view():
    return rounds_of(capped(chain(), [1, 4, 1, 1, 1]), 1, 25)[-1]
