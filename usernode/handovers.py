"""Which BS serves each of a node's users."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from cellbeam.arrays import Floats
from cellbeam.problem import Problem
from cellbeam.scenarios.handover import serving_bs_after_handover
from cellbeam.scenarios.settings import Settings
from protocol.wire.messages import Transmission


class Handovers:
    """Users go by their place in the node."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.given_bs: list[int] = problem.serving_bs.tolist()
        self.serving_bs = list(self.given_bs)
        self._allowed_bs, self._settings = problem.allowed_bs, settings
        # Those who were sent elsewhere stay with their BS too, until the new one is heard to serve.
        self.left: dict[int, tuple[int, float]] = {}  # that BS, and when they would go back to it
        self._senders: dict[int, int] = {}  # the BS that each was last handed over from
        self._returned: set[int] = set()  # a second return could go on for ever

    @property
    def due_s(self) -> float:
        return min((until_s for _, until_s in self.left.values()), default=math.inf)

    def allowed(self, place: int, links: Iterable[int]) -> tuple[int, ...] | None:
        """Those of its links that may serve it, if the BSs are to choose."""
        if self._settings.association != "best":
            return None
        return tuple(bs for bs in links if self._may_serve(bs, place))

    def follow_strength(self, place: int, strengths: Floats, on_air: Sequence[bool]) -> None:
        """For a user who has moved. Where BSs choose, this serves only if its own is off air."""
        before = self.serving_bs[place]
        self._senders.pop(place, None)  # it may be far from there by now
        if self._settings.association == "best":
            if on_air[before]:
                return
            on_air = [yes and self._may_serve(bs, place) for bs, yes in enumerate(on_air)]
        # A BS that is off air takes nobody on, but a pause does not drive its users away.
        open_bs = [yes or bs == before for bs, yes in enumerate(on_air)]
        hysteresis_db = self._settings.handover_db
        self.serving_bs[place] = serving_bs_after_handover(
            strengths * open_bs, before, hysteresis_db
        )

    def obey(self, place: int, sender: int, to: int, now_s: float) -> None:
        if sender == self.serving_bs[place] != to:
            self.serving_bs[place] = to
            self.left[place] = sender, now_s + self._settings.silence_s

    def complete(self, users: Sequence[int], air: Mapping[int, Transmission], now_s: float) -> None:
        for place, (_, until_s) in list(self.left.items()):
            heard = air.get(self.serving_bs[place])
            if heard is not None and users[place] in heard.users:
                self._senders[place] = self.left.pop(place)[0]
            elif now_s >= until_s:
                self.serving_bs[place] = self.left.pop(place)[0]

    def return_rejected(
        self, users: Sequence[int], air: Mapping[int, Transmission], hears: Callable[[int], bool]
    ) -> None:
        """A rejected user gets no offers, so it tries the BS that sent it here, once."""
        for place in self._senders.keys() - self.left.keys() - self._returned:
            heard = air.get(self.serving_bs[place])
            if (
                heard is not None
                and users[place] not in heard.users
                and hears(self._senders[place])
            ):
                self.serving_bs[place] = self._senders.pop(place)
                self._returned.add(place)

    def _may_serve(self, bs: int, place: int) -> bool:
        return self._allowed_bs is None or bool(self._allowed_bs[bs, place])
