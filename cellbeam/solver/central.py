"""The central solver."""

from dataclasses import replace
from typing import get_args

import numpy as np

from cellbeam.certificate.bounds import check_association, check_tol
from cellbeam.certificate.margin import require_cap
from cellbeam.errors import InputError
from cellbeam.problem import Problem, checked
from cellbeam.result import Association, Objective, Result
from cellbeam.solver import answers, batch
from cellbeam.solver import association as choosing
from cellbeam.solver.admission import admitted_users
from cellbeam.solver.answers import among_all as among_all
from cellbeam.solver.conflict import conflict_users
from cellbeam.solver.loads import least_prices
from cellbeam.solver.margin import refuted, target_margin_db
from cellbeam.solver.max_min import fairest
from cellbeam.solver.newton import Conflict, Design
from cellbeam.solver.offers import served_by
from cellbeam.solver.progress import Progress, silent
from cellbeam.solver.rehousing import housed_users
from cellbeam.solver.sum_rate import highest_sum_rate


def solve(
    problem: Problem,
    *,
    tol: float = 1e-8,
    admit: bool = False,
    margin: bool = False,
    objective: Objective = "min-power",
    association: Association = "given",
    conflict: bool = True,
    progress: Progress = silent,
) -> Result:
    """Find the least total power that meets every target, or prove that none does.

    Args:
        problem: the channels, targets and limits, as a `Problem`.
        tol: the relative gap between the bounds at which the answer is `optimal`; above 0 and
            at most 0.1.
        admit: if not all users can be served, serve as many as possible. The result then covers
            those admitted. It is `infeasible` only if no user can be served even alone.
        margin: give `target_margin_db` for a feasible problem too.
        objective: with "max-min", give every user the largest common share of its target that
            the limits allow, whether that is more or less than the target. With "sum-rate", ignore
            the targets and seek the largest `sum_rate_bps_hz` within the limits. That search
            is local, so its status is always `feasible`.
        association: with "best", also choose each user's BS among `problem.allowed_bs`. `optimal`
            and `infeasible` then hold for every association. Where limits bind the answer may
            be only `feasible`, but is never worse than with "given".
        conflict: if it is infeasible, find `conflict_users`, which takes most of the time then.
        progress: called now and then with a line that says how far the work has come.

    Returns a `Result`, with `power_w [U]` in watts and `beams [U, N]`. Raises `InputError`.

    >>> import cellbeam
    >>> problem = cellbeam.load("hex7")
    >>> result = cellbeam.solve(problem)
    >>> result.status, result.beams.shape
    ('optimal', (14, 8))
    >>> cellbeam.solve(problem.with_targets(30)).status
    'infeasible'
    >>> cellbeam.solve(problem.with_targets(30), admit=True).status
    'optimal'
    """
    check_tol(tol)
    problem = checked(problem)
    check_objective(problem, objective, admit=admit)
    check_association(association)
    if objective == "sum-rate":
        if association == "best":
            raise InputError("sum-rate keeps each user at its serving_bs; leave out association")
        if margin:
            raise InputError("sum-rate ignores the targets, so it cannot be combined with margin")
        return highest_sum_rate(problem, progress)
    if association == "best":
        if objective == "max-min":
            result = choosing.max_min(problem, progress)
        else:
            result = _least_power_anywhere(problem, tol, admit, margin, conflict, progress)
        return replace(result, given_bs=problem.serving_bs)
    if objective == "max-min":
        return answers.max_min(problem, fairest(problem, progress))
    (free,) = batch.optima([problem], tol)
    return least_power(
        problem, free, tol, admit=admit, margin=margin, conflict=conflict, progress=progress
    )


def least_power(
    problem: Problem,
    free: batch.Optimum | None,
    tol: float,
    *,
    admit: bool = False,
    margin: bool = False,
    conflict: bool = True,
    progress: Progress = silent,
) -> Result:
    """The rest of `solve` for min-power, once `batch.optima` has tried the problem."""
    found: Result | Conflict | None = free and answers.if_within_limits(problem, free)
    # Near the caps, admission tells far sooner than the exact search that not all will fit.
    if admit and not found:
        admitted = admitted_users(problem, progress)
        if admitted.any() and not admitted.all():
            served = solve(problem.with_users(admitted), tol=tol, margin=margin, progress=progress)
            return among_all(problem, served, admitted)
    progress(f"finding the least power for {problem.user_count} users")
    # Without limits, a small problem that a batch leaves is most likely infeasible.
    is_free = problem.max_power_w is None and not problem.constraints
    is_suspect = not (free or conflict) and is_free and batch.is_small(problem)
    if is_suspect and (refutation := refuted(problem)):
        return replace(answers.unserved(problem, refutation[0]), target_margin_db=refutation[1])
    if not found:
        start = free and Design(free.beams, free.gains, free.duals, least_prices(problem))
        found = answers.optimum(problem, tol, start)
    result = answers.unserved(problem, found) if isinstance(found, Conflict) else found
    if isinstance(found, Conflict) and found.proof is not None:
        margin_db = target_margin_db(problem, found.proof, progress)
        users = conflict_users(problem, found.proof, found.blame, progress) if conflict else ()
        result = replace(result, target_margin_db=margin_db, conflict_users=users)
    if margin and result.target_margin_db is None:
        return replace(result, target_margin_db=target_margin_db(problem, progress=progress))
    return result


def _least_power_anywhere(
    problem: Problem, tol: float, admit: bool, margin: bool, conflict: bool, progress: Progress
) -> Result:
    found, given_w = choosing.least_power(problem, tol, progress)
    served, admitted = problem, np.ones(problem.user_count, dtype=bool)
    if admit and isinstance(found, Conflict):
        users, serving_bs = housed_users(problem, progress)
        if users.any():
            served, admitted = problem.with_users(users), users
            known = served_by(served, serving_bs[users])
            found, given_w = choosing.least_power(served, tol, progress, known)
    if isinstance(found, Conflict):
        found = choosing.unserved(served, found, progress, conflict=conflict)
    if margin and found.target_margin_db is None:
        margin_db = choosing.best_margin_db(served, progress, served_by(served, found.serving_bs))
        found = replace(found, target_margin_db=margin_db)
    found = replace(found, given_power_w=given_w)
    return found if admitted.all() else among_all(problem, found, admitted)


def check_objective(problem: Problem, objective: Objective, *, admit: bool) -> None:
    if problem.links.stack is None and not problem.links.blocks:
        raise InputError("the problem has no channels, since it comes from a blind run's result")
    if objective not in get_args(Objective):
        raise InputError(
            f"objective is {objective!r}; it must be 'min-power', 'max-min' or 'sum-rate'"
        )
    if objective == "sum-rate" and admit:
        raise InputError("sum-rate itself chooses whom to serve; leave out admit")
    if objective == "max-min":
        if admit:
            raise InputError("max-min serves every user, so it cannot be combined with admit")
        require_cap(problem)
