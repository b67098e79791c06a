"""Whom a BS serves: it bars users who are to blame for an overload, and later tries them again.

A trial puts a user back in the duals only. The air holds still until it has passed, so a trial
that fails disturbs nobody.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from bsnode.steering import tuning


class Situation(NamedTuple):
    """What a finding of overload depends on. None stands for what is not known."""

    users: frozenset[int]  # who are in the duals, in any cell
    asks: int | None  # changes with the users and their targets
    channels: int | None


class Rival(NamedTuple):
    bs: int
    owes_trial: bool
    has_candidate: bool


class Evidence(NamedTuple):
    """Whether the users in service fit. With neither field set, it is too soon to tell."""

    situation: Situation
    fits: bool = False
    is_overloaded: bool = False
    culprits: Sequence[int] = ()  # its own users, of those most to blame
    rivals: Sequence[Rival] = ()
    is_still: bool = False


@dataclass(frozen=True)
class _Bar:
    """A user could not be served in this situation, and so cannot with more users either."""

    situation: Situation
    retry_s: float
    wait_s: float
    has_relapsed: bool  # passed a trial that could not foresee the caps, so only time earns another


class Admission:
    def __init__(self, bs: int) -> None:
        self._bs = bs
        self._bars: dict[int, _Bar] = {}  # in the order of barring
        self._passed: dict[int, float] = {}  # who came back, with the wait that it had reached
        self._targets_db: Mapping[int, float] = {}
        self._fitted: Situation | None = None
        self._is_discreet = False  # the present trial is on a timer, in a network that is at rest
        self.candidate: int | None = None
        self.holds_air = False
        self.owes_trial = False
        self.deciding = False  # the verdict must wait
        self.due_s = math.inf

    @property
    def barred(self) -> set[int]:
        return set(self._bars)

    @property
    def left_out(self) -> set[int]:
        """The users that take no part in the duals."""
        return self.barred - {self.candidate}

    def note_attached(self, targets_db: Mapping[int, float]) -> None:
        """A user who leaves or changes its target starts afresh."""
        if targets_db != self._targets_db:
            same = {user for user, _ in targets_db.items() & self._targets_db.items()}
            self._bars = {user: bar for user, bar in self._bars.items() if user in same}
            self._passed, self.candidate, self._targets_db = {}, None, targets_db

    def step(self, evidence: Evidence, now_s: float) -> None:
        situation = evidence.situation
        rival_candidates = [rival.bs for rival in evidence.rivals if rival.has_candidate]
        if evidence.fits:
            self._note_fit(situation)
        if was_on_trial := self.candidate is not None:
            situation = self._judge_trial(evidence, rival_candidates, now_s)
        elif evidence.is_overloaded and not rival_candidates:
            self._fitted = None
            for user in evidence.culprits:
                self._bar(user, situation, now_s)
        waiting = {user: bar for user, bar in self._bars.items() if user != self.candidate}
        owed = [user for user, bar in waiting.items() if _is_outdated(bar, user, situation)]
        retries_s = {
            u: bar.retry_s for u, bar in waiting.items() if _may_be_outdated(bar, situation)
        }
        due = owed[::-1] or [user for user, retry_s in retries_s.items() if retry_s <= now_s]
        is_its_turn = not rival_candidates and not any(
            rival.owes_trial and rival.bs < self._bs for rival in evidence.rivals
        )
        if due and is_its_turn and self.candidate is None and self._has_fitted(situation):
            self.candidate, self._is_discreet = due[0], not owed
        self.owes_trial = bool(due)
        self.deciding = bool(owed) or (self.candidate is not None and not self._is_discreet)
        if self.candidate is not None:
            self.holds_air = True
        elif (evidence.is_still and not was_on_trial) or not self._is_discreet:
            self.holds_air = False
        self.due_s = min((at_s for at_s in retries_s.values() if at_s > now_s), default=math.inf)

    def _note_fit(self, situation: Situation) -> None:
        self._fitted = situation
        for user, bar in self._bars.items():
            if bar.situation.asks is None and self.candidate is None:
                known = bar.situation._replace(asks=situation.asks)
                self._bars[user] = replace(bar, situation=known)

    def _has_fitted(self, situation: Situation) -> bool:
        """Whether the last trial fitted, so that the next need not wait for the duals to return."""
        return self._fitted is not None and self._fitted[:2] == situation[:2]

    def _judge_trial(self, evidence: Evidence, rivals: list[int], now_s: float) -> Situation:
        """Returns the situation that its decision leaves."""
        user, situation = self.candidate, evidence.situation
        assert user is not None
        if any(bs < self._bs for bs in rivals):
            self.holds_air = False  # both began at once, and this one waits its turn
        elif rivals or not (evidence.fits or evidence.is_overloaded):
            return situation
        elif evidence.fits:
            self._passed[user], self.holds_air = self._bars.pop(user).wait_s, False
        else:
            self._bar(user, situation, now_s)
        self.candidate = None
        return situation._replace(users=situation.users - self.left_out)

    def _bar(self, user: int, situation: Situation, now_s: float) -> None:
        wait_s, is_blind = tuning.FIRST_RETRY_S, situation.channels is None
        if is_blind:
            earlier = self._bars[user].wait_s if user in self._bars else self._passed.get(user, 0)
            wait_s = min(max(2 * earlier, wait_s), tuning.LAST_RETRY_S)
        self._bars[user] = _Bar(
            situation, now_s + wait_s, wait_s, is_blind and user in self._passed
        )


def _is_outdated(bar: _Bar, user: int, now: Situation) -> bool:
    then = bar.situation
    asks_differ = None not in (then.asks, now.asks) and then.asks != now.asks
    return not bar.has_relapsed and (asks_differ or not then.users - {user} <= now.users)


def _may_be_outdated(bar: _Bar, now: Situation) -> bool:
    return now.channels is None or now.channels != bar.situation.channels
