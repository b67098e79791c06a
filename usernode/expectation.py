"""What the reported matrices say that users should hear. Their BS corrects its model by the rest.

Only the user node can work that out for the very moment of a measurement: it hears every BS's
beams and powers at once, where its own BS hears of them a backhaul delay later.
"""

import math
from collections.abc import Sequence

import numpy as np

from cellbeam.maths.links import Links
from cellbeam.problem import Problem
from cellbeam.scenarios.settings import Settings
from protocol.wire.fields import MAX_VALUE
from protocol.wire.messages import Transmission
from usernode.air import Air
from usernode.emulated_radio import EmulatedRadio
from usernode.fed_radio import FedRadio
from usernode.noisy_radio import NoisyRadio
from usernode.radio import Measurement, Radio


class Expectation:
    def __init__(
        self, radio: Radio, users: Sequence[int], problem: Problem, settings: Settings
    ) -> None:
        self._radio, self._noise_w, self._tol = radio, problem.noise_w, settings.tol
        is_emulated = type(radio) in (EmulatedRadio, NoisyRadio)
        # A real radio has only estimates. A caller's own is believed until its gains disagree.
        self.is_estimate = (
            not settings.has_true_matrices if is_emulated else type(radio) is FedRadio
        )
        # Most radios work out the air over the reported matrices anyway.
        has_air = isinstance(radio, FedRadio) or (is_emulated and not self.is_estimate)
        self._air = None if has_air else Air(users, problem.bs_antennas, settings.silence_s)
        self._has_threshold = settings.report_threshold_db is not None
        self._reported: dict[int, Sequence[int]] = {}  # by place
        self.expected: Sequence[Measurement | None] = ()  # none, if that is what is measured

    def hear(self, bs: int, transmission: Transmission, now_s: float) -> None:
        if self._air is not None and self._air.fits(bs, transmission):
            self._air.hear(bs, transmission, now_s)

    def note_reported(self, place: int, stations: Sequence[int]) -> None:
        self._reported[place] = stations

    def update(
        self,
        estimates: Links,
        serving_bs: Sequence[int],
        measurements: Sequence[Measurement | None],
        now_s: float,
    ) -> None:
        if self._air is None:
            self.expected = self._radio.expected if isinstance(self._radio, FedRadio) else ()
            return
        self._air.poll(now_s)
        self.expected = expected = self._air.measure(estimates, self._noise_w, serving_bs)
        self.is_estimate |= any(
            not math.isclose(one.gain, other.gain, rel_tol=self._tol)
            for one, other in zip(expected, measurements, strict=True)
            if one and other and one.revision == other.revision
        )

    def from_others_w(self, serving_bs: int, places: list[int]) -> tuple[tuple[int, ...], bytes]:
        """The other BSs, and the table of what these users should hear from each."""
        air = self._air
        if air is None:
            assert isinstance(self._radio, EmulatedRadio | FedRadio)
            air = self._radio.air
        stations, received_w = air.received_w
        rows = [row for row, bs in enumerate(stations) if bs != serving_bs]
        sources, table = tuple(stations[row] for row in rows), received_w[rows][:, places].T
        if self._has_threshold:
            table = table * [[bs in self._reported[place] for bs in sources] for place in places]
        return sources, np.minimum(table, MAX_VALUE).astype("<f8").tobytes()
