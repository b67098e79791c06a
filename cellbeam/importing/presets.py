"""The layouts of well-known sources of channels. docs/channels.md describes them."""

from dataclasses import dataclass

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import closest

CONVENTIONS = {"hHx": "y = hᴴx, as in textbooks", "Hx": "y = Hx, as in most simulators"}


@dataclass(frozen=True)
class Preset:
    axes: str | None = None
    convention: str | None = None
    var: str | None = None  # the usual names, taken if the file holds them
    gain_db_var: str | None = None
    array_per_bs: bool = False


PRESETS = {
    "textbook": Preset("ant,ant,user,cell,bs", "hHx", "R", "channelGaindB"),
    "sionna": Preset("sample,user,sample,bs,ant,sample,sample", "Hx"),
    "deepmimo": Preset("user,sample,ant,sample", "Hx", array_per_bs=True),
}


def find_preset(name: str | None) -> Preset:
    if name is None:
        return Preset()
    if name.lower() in PRESETS:
        return PRESETS[name.lower()]
    match = closest(name, PRESETS)
    advice = f"did you mean {match}?" if match else f"there are {', '.join(PRESETS)}"
    raise InputError(f"there is no preset {printable(name)}; {advice}")


def find_convention(given: str | None, preset: Preset, holds_matrices: bool) -> str:
    convention = given or preset.convention or ("hHx" if holds_matrices else None)
    choices = " or ".join(f"{name} ({meaning})" for name, meaning in CONVENTIONS.items())
    if convention is None:
        raise InputError(
            f"channel samples need a convention, {choices}. It is never guessed, because the "
            "wrong one gives the right powers and mirrors every beam"
        )
    if convention not in CONVENTIONS:
        raise InputError(f"the convention must be {choices}, not {printable(convention)}")
    return convention
