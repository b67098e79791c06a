"""The transmissions that a user node has heard, and what they bring over given channels."""

import math
import operator
from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import Floats, Indices
from cellbeam.maths import low_rank
from cellbeam.maths.gains import beam_gains
from cellbeam.maths.links import Links
from protocol.wire.messages import Transmission
from usernode.radio import Measurement


class Air:
    """What users receive. It works out only what changed: one BS's powers, or its beams too."""

    def __init__(self, users: Sequence[int], antennas: Indices, silence_s: float) -> None:
        self._users, self._antennas, self._silence_s = users, antennas, silence_s
        self.on_air: dict[int, Transmission] = {}
        self._heard_s: dict[int, float] = {}  # oldest first
        self._changed = False
        self._links: Links | None = None
        self._rows: dict[int, int] = {}  # of each BS that has a link here
        self._received_w = np.zeros((0, len(users)))  # from each such BS, at each user
        self._gains: dict[int, tuple[bytes, Floats]] = {}  # the beams, and `[users, beams]`
        self._outdated: set[int] = set()

    @property
    def received_w(self) -> tuple[list[int], Floats]:
        """The BSs that have a link here, and what each user got of each when last measured."""
        return list(self._rows), self._received_w

    def fits(self, bs: int, transmission: Transmission) -> bool:
        return bs < len(self._antennas) and bool(transmission.antennas == self._antennas[bs])

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        self._heard_s.pop(bs, None)
        self._heard_s[bs] = now_s
        if bs not in self.on_air or self.on_air[bs].revision != transmission.revision:
            self.on_air[bs], self._changed = transmission, True
            self._outdated.add(bs)

    def poll(self, now_s: float) -> tuple[bool, float]:
        """Whether the air has changed, and when the next BS would fall silent."""
        silent_s = math.inf
        while self._heard_s:
            bs, heard_s = next(iter(self._heard_s.items()))
            if now_s < heard_s + self._silence_s:
                silent_s = heard_s + self._silence_s
                break
            del self._heard_s[bs], self.on_air[bs]
            self._outdated.add(bs)
            self._changed = True
        changed, self._changed = self._changed, False
        return changed, silent_s

    def measure(
        self, links: Links, noise_w: Floats, serving_bs: Sequence[int]
    ) -> list[Measurement | None]:
        self._bring_up_to_date(links)
        by_bs_w, measurements = self._received_w.copy(), []
        for place, (user, bs) in enumerate(zip(self._users, serving_bs, strict=True)):
            heard, measured = self.on_air.get(bs), None
            if heard is not None and user in heard.users:
                beam, gain = heard.users.index(user), 0.0
                if bs in self._rows:
                    # Summed beam by beam, since subtracting the signal would lose digits.
                    gains = self._gains[bs][1][place].tolist()
                    gain, gains[beam] = gains[beam], 0.0
                    by_bs_w[self._rows[bs], place] = sum(map(operator.mul, gains, heard.power_w))
                measured = heard.revision, heard.power_w[beam], gain
            measurements.append(measured)
        heard_w = (by_bs_w.sum(axis=0) + noise_w).tolist()
        return [own and Measurement(*own, w) for own, w in zip(measurements, heard_w, strict=True)]

    def _bring_up_to_date(self, links: Links) -> None:
        if links is not self._links:
            self._links, self._rows = links, {bs: row for row, bs in enumerate(links.blocks)}
            self._received_w = np.zeros((len(self._rows), len(self._users)))
            self._gains, self._outdated = {}, {*self.on_air}
        for bs in self._outdated & self._rows.keys():
            if (heard := self.on_air.get(bs)) is None:
                self._received_w[self._rows[bs]] = 0.0
                continue
            if bs not in self._gains or self._gains[bs][0] != heard.beams:
                users, beams = links.blocks[bs].users, heard.beam_vectors
                gains = np.zeros((len(self._users), len(heard.users)))
                if (factors := links.factors_at(bs, users)) is None:
                    gains[users] = beam_gains(links.blocks[bs].matrices, beams)
                else:
                    gains[users] = low_rank.beam_gains(factors, beams, 0.0).T
                self._gains[bs] = heard.beams, gains
            self._received_w[self._rows[bs]] = self._gains[bs][1] @ heard.power_w
        self._outdated.clear()
