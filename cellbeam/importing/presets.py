"""The layouts of well-known sources of channels. docs/channels.md describes them."""

from dataclasses import dataclass

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import closest
from cellbeam.files.variables import Variable, fitted

CONVENTIONS = {"hHx": "y = hᴴx, as in textbooks", "Hx": "y = Hx, as in most simulators"}


@dataclass(frozen=True)
class Preset:
    source: str = ""
    layouts: tuple[str, ...] = ()  # the first that fits the array is taken
    convention: str | None = None
    var: str | None = None  # the usual names, taken if the file holds them
    gain_db_var: str | None = None
    array_per_bs: bool = False
    takes_cells: bool = False  # its last layout is for a cell array

    def layout_for(self, array: Variable, in_cells: bool, is_matlab: bool) -> str | None:
        """The layout with this array's number of axes, or None if this source has none."""
        if self.takes_cells and in_cells:
            return self.layouts[-1] if len(array.shape) <= 4 else None
        is_pair = array.dtype.kind != "c" and array.shape[:1] == (2,)
        for layout in self.layouts[: -1 if self.takes_cells else None]:
            count = layout.count(",") + 1
            fits = len(fitted(array.shape, count) if is_matlab else array.shape) == count
            if fits and (is_pair or not layout.startswith("reim")):
                return layout
        return None


# Sionna's axes are rx, rx_ant, tx and tx_ant, and then time and subcarrier, or path and time.
_CFR, _CIR = "user,sample,bs,ant,sample,sample", "user,sample,bs,ant,path,sample"

PRESETS = {
    "textbook": Preset(
        "Massive MIMO Networks' R", ("ant,ant,user,cell,bs",), "hHx", "R", "channelGaindB"
    ),
    "sionna": Preset("Sionna's frequency response", (f"reim,{_CFR}", f"sample,{_CFR}"), "Hx"),
    "sionna-cir": Preset("Sionna's impulse response", (f"reim,{_CIR}", f"sample,{_CIR}"), "Hx"),
    "sionna-rt": Preset("Sionna RT's paths.cfr()", (f"reim,{_CFR}", _CFR), "Hx"),
    "sionna-rt-cir": Preset("Sionna RT's paths.cir()", (f"reim,{_CIR}", _CIR), "Hx"),
    "deepmimo": Preset(
        "DeepMIMO's subcarriers",
        ("user,sample,ant,sample", "user,sample,ant,sample,sample"),
        "Hx",
        array_per_bs=True,
    ),
    "deepmimo-time": Preset(
        "DeepMIMO's time domain",
        ("user,sample,ant,path", "user,sample,ant,path,sample"),
        "Hx",
        array_per_bs=True,
    ),
    "quadriga": Preset(
        "QuaDRiGa's coeff",
        ("sample,ant,path,sample,user,bs", "user,bs,sample,ant,path,sample"),
        "Hx",
        "coeff",
        takes_cells=True,
    ),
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
