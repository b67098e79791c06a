"""When a moving user changes BS."""

import math

import numpy as np

from cellbeam.arrays import Floats, Mask, traces
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.timeline import Timeline

_MAX_STEPS = 5000  # along one user's trips; longer ones are followed in longer steps


def serving_bs_after_handover(strengths: Floats, serving_bs: int, hysteresis_db: float) -> int:
    """`strengths` `[M]` is the mean gain from each BS, and zero for one that is not on air."""
    strongest = int(np.argmax(strengths))
    is_clearly_better = strengths[strongest] > strengths[serving_bs] * 10 ** (hysteresis_db / 10)
    return strongest if is_clearly_better else serving_bs


def after_events(timeline: Timeline, hysteresis_db: float) -> tuple[Problem, Mask]:
    """Every user as the last event leaves it, and who is then present."""
    states = timeline.states(timeline.end_s)
    problem = timeline.problem_at(states)
    serving_bs = problem.serving_bs.copy()
    for user, state in enumerate(states):
        if state.moved_to_m is not None:
            serving_bs[user] = _last_serving_bs(timeline.with_users([user]), hysteresis_db)
    return derived(problem, serving_bs=serving_bs), np.array([state.present for state in states])


def _last_serving_bs(story: Timeline, hysteresis_db: float) -> int:
    bs, time_s = int(story.problem.serving_bs[0]), 0.0
    while math.isfinite(time_s):
        if (states := story.states(time_s))[0].moved_to_m is not None:
            strengths = traces(story.problem_at(states).R[:, 0])
            bs = serving_bs_after_handover(strengths, bs, hysteresis_db)
        time_s = max(story.next_change_s(time_s), time_s + story.end_s / _MAX_STEPS)
    return bs
