"""What a handset can measure. For real hardware, `usernode.api` is the easier way in."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from cellbeam.arrays import Complexes
from protocol.wire.messages import Transmission


class Measurement(NamedTuple):
    """What one user receives, as means over fading.

    Attributes:
        revision: of the serving BS's transmission that was measured.
        power_w: what is sent on the user's own beam.
        gain: the watts that it receives for each watt on that beam.
        interference_w: all else that it receives, noise included.

    >>> from usernode.radio import Measurement
    >>> seen = Measurement(revision=1, power_w=2.0, gain=0.5, interference_w=0.25)
    >>> seen.power_w * seen.gain / seen.interference_w  # its SINR
    4.0
    """

    revision: int
    power_w: float
    gain: float
    interference_w: float


class Radio(Protocol):
    """The receivers of one node's K users, in a network of M base stations.

    Give one to `usernode.node.UserNode`, which takes its measurements as exact. For hardware,
    `usernode.api.open_users` is the easier way in. This one has one user and one BS:

    >>> import math
    >>> import numpy as np
    >>> from protocol.messages import Transmission
    >>> from usernode.radio import Measurement, Radio
    >>> class Cable(Radio):
    ...     audible, R, sent = [0], np.full((1, 1, 1, 1), 0.5 + 0j), None
    ...     def hear(self, bs, transmission, now_s):
    ...         self.sent = transmission
    ...     def hears(self, bs):
    ...         return self.sent is not None
    ...     def poll(self, now_s, scenario_time_s):
    ...         return True, math.inf
    ...     def correlations(self):
    ...         return self.R
    ...     def measure(self, serving_bs):
    ...         if not (self.sent and self.sent.users):
    ...             return [None]
    ...         return [Measurement(self.sent.revision, self.sent.power_w[0], 0.5, 1e-3)]
    >>> radio, beams = Cable(), np.ones(1, "<c16").tobytes()
    >>> sent = Transmission(
    ...     sender="bs0", revision=1, antennas=1, users=(0,), power_w=(2.0,), beams=beams
    ... )
    >>> radio.hear(0, sent, now_s=0.0)
    >>> radio.measure([0])
    [Measurement(revision=1, power_w=2.0, gain=0.5, interference_w=0.001)]
    """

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
        """Estimates of `E[h hᴴ]`, `[M, K, N, N]`. The same array again means no change."""

    def measure(self, serving_bs: Sequence[int]) -> list[Measurement | None]:
        """A `Measurement` for each user, or None while its serving BS has no beam for it."""
