"""All that coordination remembers, the modes that a BS can be in, and every way between them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from bsnode.coordination import tuning
from bsnode.coordination.corrections import Corrections
from cellbeam.arrays import Floats
from cellbeam.engine.agreeing import Dampings


class Mode(Enum):
    SEEKING = "seeking"  # its beams are unfinished, so its power may only rise slowly
    SERVING = "serving"
    OVERLOADED = "overloaded"  # it transmits the best that can be had
    TRYING = "trying"  # a rejected user is back in the duals, and the verdict waits for that
    RETRYING = "retrying"  # the same, on a timer, so that the verdict stands meanwhile
    HOLDING = "holding"  # that failed, and the air stays as it is until the duals have returned


class Cause(Enum):
    READY = "its beams are nearly right"
    UPSET = "its duals are on the move"
    OVERLOAD = "the targets cannot all be met"
    RELIEF = "the targets may now be met"
    BLAMED = "its user is most to blame for an overload"
    OWED = "the reason for a rejection has gone"
    RETRY = "the channels may have changed since a rejection"
    WITHDRAWN = "the user on trial has left or changed its target"
    OUTRANKED = "another BS's trial goes first"
    PASSED = "the user on trial fits"
    FAILED = "the user on trial does not fit"
    STILL = "its duals have returned"


_TRIALS = {Cause.OWED: Mode.TRYING, Cause.RETRY: Mode.RETRYING}
_IN_SERVICE = {Cause.BLAMED: Mode.SEEKING, Cause.OVERLOAD: Mode.OVERLOADED, **_TRIALS}
_ON_TRIAL = {Cause.WITHDRAWN: Mode.SEEKING, Cause.PASSED: Mode.SERVING}

# In each row, the first cause that holds is the one taken.
TRANSITIONS: dict[Mode, dict[Cause, Mode]] = {
    Mode.SEEKING: {**_IN_SERVICE, Cause.READY: Mode.SERVING},
    Mode.SERVING: {**_IN_SERVICE, Cause.UPSET: Mode.SEEKING},
    Mode.OVERLOADED: {Cause.RELIEF: Mode.SEEKING},
    Mode.TRYING: {**_ON_TRIAL, Cause.OUTRANKED: Mode.SEEKING, Cause.FAILED: Mode.SEEKING},
    Mode.RETRYING: {**_ON_TRIAL, Cause.OUTRANKED: Mode.HOLDING, Cause.FAILED: Mode.HOLDING},
    Mode.HOLDING: {**_TRIALS, Cause.STILL: Mode.SERVING},
}


def transition(mode: Mode, causes: Collection[Cause]) -> tuple[Mode, Cause | None]:
    row = TRANSITIONS[mode]
    return next(((row[cause], cause) for cause in row if cause in causes), (mode, None))


class Phase(NamedTuple):
    """Counts the beginnings and ends of overloads in a whole view. The highest of all counts."""

    number: int = 0
    asks: int = 0  # of the view, when it began
    channels: int = 0
    retry_s: float = math.inf  # if the channels have changed by then
    proof: tuple[Floats, float] | None = None  # the duals that proved it, and their share

    @property
    def is_sharing(self) -> bool:
        return self.number % 2 == 1


class Situation(NamedTuple):
    """What a finding of overload depends on."""

    users: frozenset[int]  # who are in the duals, here and next door
    asks: int  # changes with their targets
    channels: int | None  # changes with anything in view; None beside a BS that shares no report


class Rejection(NamedTuple):
    """A user could not be served in this situation, and so cannot with more users either."""

    target_db: float
    situation: Situation
    retry_s: float
    wait_s: float
    has_relapsed: bool  # it passed a trial that could not foresee all, so only time earns another
    stands: bool = True  # or the user has passed a trial since


class Setback(NamedTuple):
    """A move is not made again until it promises twice as much, or the score is twice or half."""

    ratio: float
    score: float


@dataclass(frozen=True)
class Moves:
    orders: Mapping[int, int] = field(default_factory=dict)  # to which BS, by user yet to leave
    recalls: Mapping[int, int] = field(default_factory=dict)  # from which BS, by user yet to return
    watched: Mapping[int, int] = field(default_factory=dict)  # moves that are yet to be judged
    score: float = math.inf  # before those
    setbacks: Mapping[tuple[int, int], Setback] = field(default_factory=dict)  # by user and BS
    merit: float = 0.0  # of the move that waits its turn; the most there is while one is under way
    acted_s: float = -math.inf  # when it last gave an order, or named that move

    def shuns(self, user: int, bs: int, ratio: float) -> bool:
        # Below this all offers are as good as free, and differ only by where a price came to rest.
        ratio = max(ratio, 1 / tuning.MAX_RISE)
        return (user, bs) in self.setbacks and ratio > self.setbacks[user, bs].ratio / 2


@dataclass(frozen=True)
class State:
    mode: Mode = Mode.SEEKING
    phase: Phase = field(default_factory=Phase)
    corrections: Corrections = field(default_factory=dict)
    dampings: Dampings = field(default_factory=dict)
    levels: Floats = field(default_factory=lambda: np.empty(0))  # behind the present beams
    drift: float = 0.0  # of those and the corrections, since `shaken_s`
    rejections: Mapping[int, Rejection] = field(default_factory=dict)  # by user, oldest first
    candidate: int | None = None  # rejected, and on trial
    fitted: Situation | None = None  # in which the users in service were last seen to fit
    moves: Moves = field(default_factory=Moves)
    membership: int = 0  # of the view
    channels: int = 0
    posed_s: float = -math.inf  # when the present upset began, or a price that must wait its turn
    moved_s: float = -math.inf  # when the levels or corrections last moved at all
    shaken_s: float = -math.inf  # and by much

    @property
    def rejected(self) -> set[int]:
        return {user for user, rejection in self.rejections.items() if rejection.stands}

    @property
    def holds_air(self) -> bool:
        return self.mode in (Mode.TRYING, Mode.RETRYING, Mode.HOLDING)
