"""Table I, beamforming thread: the beams that go with the current duals."""

from typing import NamedTuple

from bsnode.csi import OwnUsers
from bsnode.duals import DualThread
from cellbeam.arrays import Complexes, Floats, Mask
from cellbeam.scenarios.settings import Algorithm


class Served(NamedTuple):
    """The users who have beams, and the duals that those beams came from."""

    users: OwnUsers
    beams: Complexes
    duals: Floats
    pinned: Mask


def update_beams(algorithm: Algorithm, own: OwnUsers, dual: DualThread) -> Served:
    # The exact cell update finds its beams along with its duals.
    if algorithm == "paper" and own.ids:
        dual.beams = own.cell.paper_beams(dual.outside, dual.duals, dual.beams)
    return Served(own, dual.beams, dual.duals, dual.pinned)
