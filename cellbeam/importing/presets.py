"""The layouts of well-known sources of channels. docs/channels.md describes them."""

from dataclasses import dataclass

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import closest
from cellbeam.files.variables import Variable, fitted

CONVENTIONS = {"hHx": "y = hᴴx, as in textbooks", "Hx": "y = Hx, as in most simulators"}


@dataclass(frozen=True)
class Layout:
    axes: str
    # MATLAB drops trailing axes of length one. With fewer axes than this left, or with None, the
    # layout is taken when its preset is asked for, but not suggested.
    suggested_from: int | None
    of_cells: bool = False  # the first two axes are a cell array's own
    uplink: str | None = None  # the same array, if the receivers are the base stations

    def fits(self, array: Variable, is_matlab: bool) -> bool:
        count = self.axes.count(",") + 1 - 2 * self.of_cells
        is_pair = array.dtype.kind != "c" and array.shape[:1] == (2,)
        has_count = len(fitted(array.shape, count) if is_matlab else array.shape) == count
        return has_count and (is_pair or not self.axes.startswith("reim"))


@dataclass(frozen=True)
class Preset:
    source: str = ""
    layouts: tuple[Layout, ...] = ()
    convention: str | None = None
    var: str | None = None  # the usual names, taken if the file holds them
    gain_db_var: str | None = None
    array_per_bs: bool = False

    @property
    def takes_cells(self) -> bool:
        return any(layout.of_cells for layout in self.layouts)

    def layouts_for(self, array: Variable, in_cells: bool, is_matlab: bool) -> list[Layout]:
        """Those that fit this array. The first is taken."""
        of_cells = in_cells and self.takes_cells
        return [
            layout
            for layout in self.layouts
            if layout.of_cells == of_cells and layout.fits(array, is_matlab)
        ]


def _sionna(before: str, after: str, suggested_from: int | None) -> Layout:
    """Its axes are rx, rx_ant, tx and tx_ant, and then time and subcarrier, or path and time."""
    downlink, uplink = "user,sample,bs,ant", "bs,ant,user,sample"
    return Layout(f"{before}{downlink},{after}", suggested_from, uplink=f"{before}{uplink},{after}")


_CFR, _CIR = "sample,sample", "path,sample"

PRESETS = {
    "textbook": Preset(
        "Massive MIMO Networks' R",
        (Layout("ant,ant,user,cell,bs", 2),),
        "hHx",
        "R",
        "channelGaindB",
    ),
    "sionna": Preset(
        "Sionna's frequency response",
        (_sionna("reim,", _CFR, None), _sionna("sample,", _CFR, 6)),
        "Hx",
    ),
    "sionna-cir": Preset(
        "Sionna's impulse response",
        (_sionna("reim,", _CIR, None), _sionna("sample,", _CIR, 6)),
        "Hx",
    ),
    "sionna-rt": Preset(
        "Sionna RT's paths.cfr()", (_sionna("reim,", _CFR, 6), _sionna("", _CFR, 5)), "Hx"
    ),
    "sionna-rt-cir": Preset(
        "Sionna RT's paths.cir()", (_sionna("reim,", _CIR, 6), _sionna("", _CIR, 5)), "Hx"
    ),
    "deepmimo": Preset(
        "DeepMIMO's subcarriers",
        (Layout("user,sample,ant,sample", 4), Layout("user,sample,ant,sample,sample", 4)),
        "Hx",
        array_per_bs=True,
    ),
    "deepmimo-time": Preset(
        "DeepMIMO's time domain",
        (Layout("user,sample,ant,path", 4), Layout("user,sample,ant,path,sample", 4)),
        "Hx",
        array_per_bs=True,
    ),
    "quadriga": Preset(
        "QuaDRiGa's coeff",
        (
            Layout("sample,ant,path,sample,user,bs", 5),
            Layout(
                "user,bs,sample,ant,path,sample",
                2,
                of_cells=True,
                uplink="bs,user,ant,sample,path,sample",
            ),
        ),
        "Hx",
        "coeff",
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
