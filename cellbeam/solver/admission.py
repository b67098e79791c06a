"""Whom to serve when not all can be. The best choice is NP-hard to find, so this is a heuristic."""

import math

import numpy as np

from cellbeam.arrays import Floats, Mask
from cellbeam.engine.point import Point, most_blamed
from cellbeam.problem import Problem
from cellbeam.solver.caps import any_design, within_caps
from cellbeam.solver.fitting import Fitting
from cellbeam.solver.newton import Conflict, Design, descend, first_design
from cellbeam.solver.progress import Progress, silent
from cellbeam.solver.uplink import Uplink

_MAX_USERS_FOR_SWAPS = 32  # swaps cost about U² solves
_MAX_USERS_FOR_SAVINGS = 64
_MAX_USERS_FOR_FITTING = 1500  # its couplings are dense
_SUSPECTS = 6  # for each user left out, the places that it may take to save power
_COST_TOL = 1e-3


def admitted_users(problem: Problem, progress: Progress = silent) -> Mask:
    """Users who can be served together, and whom no other could join."""
    search = _Search(problem, progress)
    admitted = search.filled(search.thinned(np.ones(problem.user_count, dtype=bool)))
    if problem.user_count <= _MAX_USERS_FOR_SWAPS:
        # Dropping the worst user first can cost two others their places.
        for user in np.flatnonzero(~admitted).tolist():
            if not admitted[user]:
                other = search.thinned(_with(admitted, user), keep=user)
                if other.sum() >= admitted.sum() and other[user]:
                    admitted = search.filled(other)
    if problem.user_count <= _MAX_USERS_FOR_SAVINGS and admitted.any():
        admitted = search.cheapened(admitted)
    return admitted


class _Search:
    def __init__(self, problem: Problem, progress: Progress) -> None:
        self._problem, self._progress = problem, progress
        self._duals: Floats = np.zeros(problem.user_count)  # of the last design: a warm start
        self._removed: list[int] = []
        caps_w = problem.max_power_w
        self._fitting = None
        is_capped = caps_w is not None and np.isfinite(caps_w[problem.serving_bs]).all()
        # Fitting knows only the BSs' caps.
        may_fit = not problem.constraints and problem.user_count <= _MAX_USERS_FOR_FITTING
        if caps_w is not None and is_capped and may_fit:
            self._fitting = Fitting(problem, caps_w)

    def thinned(self, users: Mask, keep: int | None = None) -> Mask:
        """Remove the users who are most to blame until the rest can be served."""
        users = users.copy()
        while users.any() and (conflict := self._conflict(users)):
            members = np.flatnonzero(users)
            worst = members[most_blamed(np.where(members == keep, 0.0, conflict.blame))]
            users[worst] = False
            self._removed += worst.tolist()
            self._progress(f"admission: {users.sum()} of {len(users)} users are left")
        return users

    def filled(self, users: Mask) -> Mask:
        """Take back whoever fits, starting with the last to be removed."""
        waiting = [user for user in dict.fromkeys(reversed(self._removed)) if not users[user]]
        for tried, user in enumerate(waiting):
            self._progress(
                f"admission: {users.sum()} users fit, {len(waiting) - tried} more to try"
            )
            more = _with(users, user)
            if not (self._overfills_its_cell(more, user) or self._conflict(more)):
                users = more
        return users

    def cheapened(self, users: Mask) -> Mask:
        """Let each user left out take another's place, if that saves power.

        The last user to fit can multiply the power by hundreds.
        """
        least_w, start = self._power_w(users, math.inf), users
        for user in np.flatnonzero(~users).tolist():
            self._progress(f"admission: {users.sum()} users fit in {least_w:.4g} W")
            more = _with(users, user)
            if not (conflict := self._conflict(more)):
                users, least_w = more, self._power_w(more, math.inf)
                continue
            suspects = np.flatnonzero(more)[np.argsort(-conflict.blame, kind="stable")]
            for suspect in suspects[suspects != user][:_SUSPECTS].tolist():
                other = more.copy()
                other[suspect] = False
                if (power_w := self._power_w(other, least_w)) < least_w * (1 - _COST_TOL):
                    users, least_w = other, power_w
        if users is start:
            return users
        self._removed += np.flatnonzero(start & ~users).tolist()
        return self.filled(users)

    def _overfills_its_cell(self, users: Mask, user: int) -> bool:
        """Even with no other cell. In a large network this settles most cases at little cost."""
        if self._fitting is None or self._problem.user_count <= _MAX_USERS_FOR_SAVINGS:
            return False
        cell = users & (self._problem.serving_bs == self._problem.serving_bs[user])
        return bool(self._fitting.afresh().conflict(cell))

    def _conflict(self, users: Mask) -> Conflict | None:
        if self._fitting is not None and (quick := self._fitting.conflict(users)) is not None:
            return quick if isinstance(quick, Conflict) else None
        found = any_design(self._problem.with_users(users), self._duals[users])
        if isinstance(found, Conflict):
            return found
        self._duals[users] = found.duals
        return None

    def _power_w(self, users: Mask, bar_w: float) -> float:
        """The least power for these users, or inf if they cannot be served with under `bar_w`."""
        if self._fitting is not None and self._fitting.conflict(users):
            return math.inf
        problem = self._problem.with_users(users)
        uplink = Uplink(problem)
        if isinstance(design := first_design(uplink, self._duals[users]), Design):
            design = descend(uplink, design, _COST_TOL)
            if design.duals @ problem.noise_w >= bar_w:  # and caps only add to that
                return math.inf
            design = within_caps(problem, design, _COST_TOL)
        if isinstance(design, Conflict):
            return math.inf
        return float(Point(uplink.fixed(design.beams, design.gains), design.duals).power_w.sum())


def _with(users: Mask, user: int) -> Mask:
    more = users.copy()
    more[user] = True
    return more
