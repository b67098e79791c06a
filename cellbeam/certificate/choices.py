"""The surplus of each user at each BS that may serve it, which a bound must cover.

The sum of the SINR constraints is the same whoever serves whom. So duals bound every association
at once if each BS's surplus is taken over all the users that it might serve.
"""

from typing import NamedTuple

import numpy as np

from cellbeam.arrays import Floats, Indices
from cellbeam.certificate.surplus import Surplus, penalty_at
from cellbeam.maths.gains import cells
from cellbeam.problem import Problem, choices


class Surpluses(NamedTuple):
    """One entry for each pair of a BS and a user, the problem's own pairs first."""

    bs: Indices
    user: Indices
    surplus: Surplus


def surpluses(
    problem: Problem,
    duals: Floats,
    charges: Floats | None,
    *,
    extended: bool = False,
    largest_only: bool = False,
) -> Surpluses:
    """With `largest_only`, pairs that cannot have their BS's largest surplus may be left out."""
    own = Surplus.of(problem, duals, charges, extended=extended)
    if not problem.is_open:
        return Surpluses(problem.serving_bs, np.arange(len(duals)), own)
    table, own_weights = choices(problem), duals / problem.sinr_target
    to_beat = np.zeros(problem.bs_count)
    if largest_only:
        np.maximum.at(to_beat, problem.serving_bs, np.where(own.absent, 0.0, own.at_most))
    # No surplus exceeds the user's own term, which is tiny at a distant BS.
    matters = own_weights[table.user] * table.gain * (1 + 1e-12) > to_beat[table.bs]
    rows = np.flatnonzero(matters & (table.bs != problem.serving_bs[table.user]))
    parts, links = [own], problem.links
    for bs, at in cells(table.bs[rows]) if len(rows) else ():
        block, places = links.blocks[bs], table.slot[rows[at]]
        penalty = penalty_at(problem, bs, charges, extended)
        terms = duals[block.users], places, own_weights[block.users[places]], penalty
        parts.append(Surplus.of_block(block, *terms, extended=extended, thin=links.thin.get(bs)))
    return Surpluses(
        np.append(problem.serving_bs, table.bs[rows]),
        np.append(np.arange(len(duals)), table.user[rows]),
        Surplus(
            np.concatenate([part.at_most for part in parts]),
            np.concatenate([part.rounding for part in parts]),
            np.concatenate([part.absent for part in parts]),
        ),
    )
