"""The users at the heart of a conflict: a few who cannot be served together even on their own."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from cellbeam.arrays import Floats, Indices
from cellbeam.problem import Problem
from cellbeam.solver.caps import any_design
from cellbeam.solver.newton import Conflict, Design
from cellbeam.solver.progress import Progress, silent

_MAX_PRUNED = 24  # pruning costs one solve for each user


def conflict_users(
    problem: Problem,
    proof: Floats,
    blame: Floats,
    progress: Progress = silent,
    design_for: Callable[[Problem, Floats], Design | Conflict] = any_design,
) -> tuple[int, ...]:
    """Users that conflict, worst first. Up to `_MAX_PRUNED`, all but any one can be served."""
    blame = blame.copy()

    def clash(users: Indices) -> bool:
        progress(f"infeasible; looking for the conflict among {len(users)} users")
        found = design_for(problem.with_users(users), proof[users])
        if not isinstance(found, Conflict) or found.proof is None:
            return False
        blame[users] = found.blame
        return True

    suspects = np.flatnonzero(proof)
    suspects = suspects[np.argsort(-blame[suspects], kind="stable")]
    # Doubling keeps the problems small when the conflict is a local one in a large network.
    enough = 2
    while enough < len(suspects) and not clash(suspects[:enough]):
        enough *= 2
    sizes = range(enough // 2 + 1, min(enough, len(suspects)))
    users = suspects[: sizes.start + bisect_left(sizes, True, key=lambda n: clash(suspects[:n]))]
    if len(users) <= _MAX_PRUNED:
        for user in users[::-1]:
            if len(users) > 1 and clash(rest := users[users != user]):
                users = rest
    return tuple(users[np.argsort(-blame[users], kind="stable")].tolist())
