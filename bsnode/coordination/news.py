"""What coordination is told once a round."""

from collections.abc import Mapping
from dataclasses import dataclass

from bsnode.backhaul import Neighbourhood
from bsnode.coordination import tuning
from bsnode.coordination.corrections import Measured
from bsnode.coordination.view import View
from cellbeam.arrays import Floats
from cellbeam.scenarios.settings import Settings
from protocol.wire.gain_report import CALM_HOPS
from protocol.wire.messages import AttachedUser


@dataclass(frozen=True)
class News:
    now_s: float
    elapsed_s: float  # since the last round
    settings: Settings
    view: View  # with its own report as its beams now stand
    around: Neighbourhood
    reported: Floats  # the duals of its report's columns, as their BSs last sent them
    measured: Mapping[int, Measured]
    targets_db: Mapping[int, float]  # of everyone who is attached, rejected or not
    attached: Mapping[int, AttachedUser]
    on_air_w: float
    is_short: bool  # its users demand more than its cap or the ceiling
    is_held: bool  # or more than it lets itself transmit as yet
    is_exact: bool  # its matrices are, for all that it knows
    has_new_matrices: bool
    has_all_matrices: bool

    @property
    def is_max_min(self) -> bool:
        return self.settings.objective == "max-min"

    @property
    def is_outrun(self) -> bool:
        """Whether demands rise faster than it lets them, perhaps for beams that cannot work."""
        return self.is_held and not self.is_exact

    @property
    def is_near_trouble(self) -> bool:
        is_troubled = self.is_short or self.is_outrun or self.view.own.trouble_hops == 0
        return self.view.trouble_hops(is_troubled=is_troubled) < CALM_HOPS

    @property
    def wait_s(self) -> float:
        """After which all that must agree have heard of a change, and answered it."""
        hops = self.view.hops if self.view.is_whole else 1
        return max(tuning.STILL_ROUNDS * hops * self.around.round_s, tuning.SHORTEST_STILL_S)
