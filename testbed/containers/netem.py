"""A backhaul impairment: as the environment asks for it, and as tc-netem is told it."""

from collections.abc import Mapping
from dataclasses import dataclass

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import validate
from cellbeam.scenarios.settings import Settings

VARIABLES = {
    "delay_ms": "BACKHAUL_DELAY_MS",
    "jitter_ms": "BACKHAUL_JITTER_MS",
    "loss": "BACKHAUL_LOSS",
}
# Packets in flight count against netem's limit, and beyond its default of 1,000 it drops them.
_LIMIT_PACKETS = 100_000


@dataclass(frozen=True)
class Impairment:
    """One way. `reorder` is the share of packets that skip the delay, and so overtake others."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    loss: float = 0.0
    reorder: float = 0.0

    def netem_arguments(self) -> list[str]:
        words = ["netem", "limit", str(_LIMIT_PACKETS)]
        if self.delay_ms or self.jitter_ms:
            words += ["delay", f"{_decimal(self.delay_ms)}ms", f"{_decimal(self.jitter_ms)}ms"]
        for name, share in (("loss", self.loss), ("reorder", self.reorder)):
            if share:
                words += [name, f"{_decimal(100 * share)}%"]
        return words

    def tc_arguments(self, interface: str) -> list[str]:
        return ["qdisc", "replace", "dev", interface, "root", *self.netem_arguments()]

    def added_to(self, settings: Settings) -> dict[str, float]:
        """The settings under which the protocol does this as well as what it did already."""
        return {
            "delay_ms": settings.delay_ms + self.delay_ms,
            "jitter_ms": settings.jitter_ms + self.jitter_ms,
            "loss": settings.loss + self.loss * (1 - settings.loss),
        }

    def __str__(self) -> str:
        return f"delay {self.delay_ms:g} ms ± {self.jitter_ms:g} ms, loss {100 * self.loss:g} %"


def impairment_from(environment: Mapping[str, str]) -> Impairment:
    """An empty variable is an unset one, since that is how Compose passes it on."""
    values = {}
    for key, variable in VARIABLES.items():
        if text := environment.get(variable, "").strip():
            try:
                values[key] = float(text)
            except ValueError:
                example = "0.01 for 1 %" if key == "loss" else "20 or 0.5"
                cause = f'must be a plain number, such as {example}, not "{printable(text)}"'
                raise InputError(f"{variable}: {cause}") from None
            try:
                validate(Settings, {key: values[key]}, variable)
            except InputError as error:
                raise InputError(str(error).replace(f" {key}:", "", 1)) from None
    return Impairment(**values)


def _decimal(number: float) -> str:
    return f"{number:.7f}".rstrip("0").rstrip(".")
