"""Shortens slow convergence by predicting where the neighbours' duals are heading.

With its beams fixed, a BS's duals are linear in everyone else's. Given those rows from its
neighbours, a BS solves for all the duals at once, which makes a step of Newton's method.
docs/algorithm.md gives the reasoning.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from bsnode.change import relative_change
from cellbeam.arrays import Floats
from cellbeam.maths.coupling import Coupling
from protocol.wire.messages import DualUpdate

_MAX_GROWTH = 4.0  # of a prediction over what was reported, while the beams are infeasible
_SLOW = 0.2  # of a change is left after two rounds
_TRIAL_ROUNDS = 60
_REST_ROUNDS = 8  # without a change, after which convergence counts as over


class LookaheadSwitch:
    """Turns on when convergence is slow. If that does not end it, turns off for ever longer.

    So the plain update, which is proven to converge, gets as long as it needs.
    """

    def __init__(self) -> None:
        self._is_slow = False
        self._changes: deque[float] = deque(maxlen=3)
        self._rounds, self._off_rounds = 0, _TRIAL_ROUNDS
        self._round_began_s = -math.inf
        self._duals: Floats = np.empty(0)

    @property
    def is_on(self) -> bool:
        return self._is_slow and self._rounds < _TRIAL_ROUNDS

    def start_over(self) -> None:
        self._rounds, self._off_rounds = 0, _TRIAL_ROUNDS

    def note_duals(self, duals: Floats, now_s: float, round_s: float) -> None:
        if now_s < self._round_began_s + 0.9 * round_s:
            return
        change, self._duals = relative_change(self._duals, duals), duals
        if now_s > self._round_began_s + _REST_ROUNDS * round_s:
            self._changes.clear()
            if self.is_on or change > 0.1:  # a gap in a slow crawl proves nothing
                self.start_over()
        self._round_began_s = now_s
        self._changes.append(change)
        self._is_slow |= len(self._changes) == 3 and change > _SLOW * self._changes[0]
        self._rounds += self._is_slow
        if self._rounds >= _TRIAL_ROUNDS + self._off_rounds:
            self._rounds, self._off_rounds = 0, 2 * self._off_rounds


def predicted_duals(
    columns: Sequence[int],
    own_rows: Floats,
    ceiling: Floats,
    updates: Sequence[DualUpdate],
    reported: Floats,
) -> Floats:
    """The duals of `updates`, laid end to end as in `reported`, where all the rows agree.

    `columns` are the own users and then those of `updates`. Rows that involve any other user
    are of no use, and their duals stay as reported.
    """
    own_count, count = len(ceiling), len(columns)
    places = {user: place for place, user in enumerate(columns)}
    table = np.zeros((count, count + 1))
    table[:own_count] = own_rows
    table[own_count:, -1] = reported
    start, has_rows = own_count, False
    for update in updates:
        end = start + len(update.users)
        if update.rows is not None and places.keys() >= set(update.rows.columns):
            table[start:end, -1], has_rows = 0.0, True
            targets = [places[user] for user in update.rows.columns]
            table[start:end, [*targets, count]] = update.rows.table
        start = end
    if not has_rows or len(places) < count or not (table[:, -1].all() and reported.all()):
        return reported
    np.fill_diagonal(table, 0.0)
    most = np.concatenate([ceiling, _MAX_GROWTH * reported])
    with np.errstate(all="ignore"):  # a peer's rows may be absurd
        duals = Coupling(table[:, :-1], table[:, -1]).bounded_fixed_point(most)
    return duals[own_count:] if np.isfinite(duals).all() else reported
