"""What a handset can measure. For real hardware, `usernode.api` is the easier way in."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from cellbeam.arrays import Complexes
from protocol.wire.messages import Transmission


class Measurement(NamedTuple):
    """What one user receives, as means over fading. Its SINR is:

    >>> seen = Measurement(revision=1, power_w=2.0, gain=0.5, interference_w=0.25)
    >>> seen.power_w * seen.gain / seen.interference_w
    4.0
    """

    revision: int  # of the serving BS's transmission
    power_w: float  # on the user's own beam
    gain: float  # of its own beam
    interference_w: float  # all else that it receives, noise included


class Radio(Protocol):
    """The receivers of one node's K users, in a network of M base stations."""

    @property
    def audible(self) -> Sequence[int]:
        """The base stations whose `Transmission` frames `hear` should be given."""

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        """Takes note of the beams and powers that a BS has put on air."""

    def hears(self, bs: int) -> bool:
        """Whether this BS is on air."""

    def poll(self, now_s: float, scenario_time_s: float) -> tuple[bool, float]:
        """Whether measurements may have changed, and the latest time to poll again."""

    def correlations(self) -> Complexes:
        """Estimates `[M, K, N, N]`. The same array again means that nothing has changed."""

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        """One for each user: None while its serving BS has no beam for it."""
