"""Whom to serve when not all can be. The best choice is NP-hard to find, so this is a heuristic."""

import numpy as np

from cellbeam.arrays import Floats, Mask
from cellbeam.problem import Problem
from cellbeam.solver.caps import any_design
from cellbeam.solver.newton import Conflict, Design

_USERS_PER_REMOVAL = 50  # a large network sheds several users between solves
_MAX_USERS_FOR_SWAPS = 32  # swaps cost about U² solves


def admitted_users(problem: Problem) -> Mask:
    """Users who can be served together, and whom no other could join."""
    search = _Search(problem)
    admitted = search.filled(search.thinned(np.ones(problem.user_count, dtype=bool)))
    if problem.user_count <= _MAX_USERS_FOR_SWAPS:
        # Dropping the worst user first can cost two others their places.
        for user in np.flatnonzero(~admitted).tolist():
            if not admitted[user]:
                other = search.thinned(_with(admitted, user), keep=user)
                if other.sum() >= admitted.sum() and other[user]:
                    admitted = search.filled(other)
    return admitted


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._duals: Floats = np.zeros(problem.user_count)  # of the last design: a warm start
        self._removed: list[int] = []

    def thinned(self, users: Mask, keep: int | None = None) -> Mask:
        """Remove the users who are most to blame until the rest can be served."""
        users = users.copy()
        while users.any() and isinstance(found := self._design(users), Conflict):
            members = np.flatnonzero(users)
            order = members[np.lexsort((-found.blame, members == keep))]
            worst = order[: 1 + len(members) // _USERS_PER_REMOVAL]
            users[worst] = False
            self._removed += worst.tolist()
        return users

    def filled(self, users: Mask) -> Mask:
        """Take back whoever fits, starting with the last to be removed."""
        for user in dict.fromkeys(reversed(self._removed)):
            if not users[user] and isinstance(self._design(more := _with(users, user)), Design):
                users = more
        return users

    def _design(self, users: Mask) -> Design | Conflict:
        found = any_design(self._problem.with_users(users), self._duals[users])
        if isinstance(found, Design):
            self._duals[users] = found.duals
        return found


def _with(users: Mask, user: int) -> Mask:
    more = users.copy()
    more[user] = True
    return more
