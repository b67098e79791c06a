"""Delay, jitter and loss of whole backhaul messages, with no need for root."""

from random import Random
from typing import NamedTuple

from cellbeam.scenarios.settings import Settings
from protocol.wire.orders import Impair, LinkImpairment


class Path(NamedTuple):
    delay_ms: float
    jitter_ms: float
    loss: float

    def changed(self, change: LinkImpairment) -> "Path":
        return self._replace(**change.model_dump(exclude_none=True))

    def __str__(self) -> str:
        return f"delay {self.delay_ms:g} ms ± {self.jitter_ms:g} ms, loss {100 * self.loss:g} %"


class Impairments:
    """The delay and loss on the paths from one BS to each neighbour."""

    def __init__(self, settings: Settings) -> None:
        self.reset(settings)

    def reset(self, settings: Settings) -> None:
        self.every_link = Path(settings.delay_ms, settings.jitter_ms, settings.loss)
        self._links: dict[str, LinkImpairment] = {}

    def change(self, order: Impair) -> None:
        self.every_link = self.every_link.changed(order.every_link)
        self._links = self._links if order.links is None else order.links

    def toward(self, peer: str) -> Path:
        own = self._links.get(peer)
        return self.every_link if own is None else self.every_link.changed(own)


def backhaul_delay_s(path: Path | Settings, rng: Random) -> float | None:
    """One message's delay, uniform within the jitter as netem's is, or None if it is lost."""
    if path.loss and rng.random() < path.loss:
        return None
    jitter_ms = rng.uniform(-path.jitter_ms, path.jitter_ms) if path.jitter_ms else 0.0
    return max(path.delay_ms + jitter_ms, 0.0) / 1000
