"""Table I, beamforming thread: the beams that go with the current duals."""

from collections.abc import Mapping
from typing import NamedTuple

from bsnode.csi import OwnUsers
from bsnode.duals import DualThread
from cellbeam.arrays import Complexes, Floats, Mask
from cellbeam.maths.cell_links import CellLinks
from cellbeam.scenarios.settings import Algorithm


class Aim(NamedTuple):
    """What power control is to reach."""

    share: float = 1.0  # of each user's target
    planned_w: Floats | None = None  # what the shared model expects that to take
    # The duals that proved an overload and their share, where they have since come down.
    proof: tuple[Floats, float] | None = None
    parts_w: Mapping[int, float] | None = None  # by key: its part of each limit, while all is spent


class Served(NamedTuple):
    """The users who have beams, and the duals that those beams came from."""

    users: OwnUsers
    beams: Complexes
    duals: Floats
    pinned: Mask
    aim: Aim
    # Of all the C users that the BS reaches, as `DualThread` had them.
    columns: bytes
    links: CellLinks
    weights: Floats
    prices: Floats
    open_targets_db: Floats


def update_beams(algorithm: Algorithm, dual: DualThread, aim: Aim) -> Served:
    # The other algorithms find their beams along with their duals.
    if algorithm == "paper" and dual.own.ids:
        dual.beams = dual.cell.paper_beams(dual.outside, dual.duals, dual.beams)
    return Served(
        dual.own,
        dual.beams,
        dual.duals,
        dual.pinned,
        aim,
        dual.columns,
        dual.links,
        dual.weights,
        dual.prices,
        dual.open_targets_db,
    )
