"""When a moving user changes BS."""

import numpy as np

from cellbeam.arrays import Floats, Mask
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.channel_model import Stations
from cellbeam.scenarios.timeline import Timeline

_MAX_STEPS = 5000  # along one trip; longer ones are followed in longer steps


def serving_bs_after_handover(strengths: Floats, serving_bs: int, hysteresis_db: float) -> int:
    """`strengths` `[M]` is the mean gain from each BS, and zero for one that is not on air."""
    strongest = int(np.argmax(strengths))
    is_clearly_better = strengths[strongest] > strengths[serving_bs] * 10 ** (hysteresis_db / 10)
    return strongest if is_clearly_better else serving_bs


def after_events(timeline: Timeline, hysteresis_db: float) -> tuple[Problem, Mask]:
    """Every user as the last event leaves it, and who is then present."""
    if not timeline.events:
        return timeline.problem, np.ones(timeline.problem.user_count, dtype=bool)
    states = timeline.states(timeline.end_s)
    problem = timeline.problem_at(states)
    serving_bs = problem.serving_bs.copy()
    for user, state in enumerate(states):
        if state.moved_to_m is not None:
            serving_bs[user] = _last_serving_bs(timeline, user, hysteresis_db)
    return derived(problem, serving_bs=serving_bs), np.array([state.present for state in states])


def _last_serving_bs(timeline: Timeline, user: int, hysteresis_db: float) -> int:
    assert timeline.model is not None
    stations, bs = Stations.of(timeline.problem), int(timeline.problem.serving_bs[user])
    path_m = timeline.path_m(user, _MAX_STEPS)
    for first in range(0, len(path_m), _MAX_STEPS):
        gains = timeline.model.all_gains(stations, path_m[first : first + _MAX_STEPS])
        strengths = gains.T * stations.antennas
        if (allowed := timeline.problem.allowed_bs) is not None:
            strengths *= allowed[:, user]
        for strongest, row in zip(strengths.argmax(axis=1).tolist(), strengths, strict=True):
            if strongest != bs:
                bs = serving_bs_after_handover(row, bs, hysteresis_db)
    return bs
