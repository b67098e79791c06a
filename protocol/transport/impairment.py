"""Delay, jitter and loss of whole backhaul messages, with no need for root."""

from random import Random

from cellbeam.scenarios.settings import Settings


def backhaul_delay_s(settings: Settings, rng: Random) -> float | None:
    """One message's delay, uniform within the jitter as netem's is, or None if it is lost."""
    if settings.loss and rng.random() < settings.loss:
        return None
    jitter_ms = rng.uniform(-settings.jitter_ms, settings.jitter_ms) if settings.jitter_ms else 0.0
    return max(settings.delay_ms + jitter_ms, 0.0) / 1000
