"""The layouts that an array's shape allows, and what its numbers say of each."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cellbeam.channels import check_counts
from cellbeam.errors import InputError
from cellbeam.files.variables import Shape, Variable
from cellbeam.importing.axes import Axes, parse_roles
from cellbeam.importing.evidence import Evidence, are_hermitian, evidence
from cellbeam.importing.joining import Joined, joined
from cellbeam.importing.presets import PRESETS

_MAX_READ_BYTES = 256 * 1024**2  # a listing should not take long

# What people write by hand. Further axes are taken as samples.
_MATRICES = (
    "bs,user,ant,ant",
    "user,bs,ant,ant",
    "ant,ant,user,bs",
    "ant,ant,bs,user",
    "bs,cell,user,ant,ant",
)
_MATRICES_OF_ONE_BS = ("user,ant,ant", "ant,ant,user")
_SAMPLES = ("bs,user,ant", "user,bs,ant", "ant,user,bs")
_SAMPLES_OF_ONE_BS = ("user,ant", "ant,user")


@dataclass(frozen=True)
class Reading:
    source: str  # what writes this layout
    layout: str  # as `axes` takes it
    whole: Joined
    preset: str | None = None
    convention: str | None = None  # if there is no preset, and the source settles it
    seen: tuple[int, Evidence] | None = None  # an axis that readings differ on, and how it looks

    @property
    def support(self) -> int:
        """1 if the numbers speak for this reading, -1 if against it, and otherwise 0."""
        if self.seen is None:
            return 0
        return 1 if self.whole.axes.roles[self.seen[0]] == self.seen[1].role else -1


def readings(arrays: Sequence[Variable], cell_shape: Shape, is_matlab: bool) -> list[Reading]:
    """The least likely come last. None has antennas of length one."""
    found: dict[Axes, Reading] = {}
    for source, layout, preset, convention in _candidates(arrays, cell_shape, is_matlab):
        with suppress(InputError):
            whole = joined(arrays, cell_shape, parse_roles(layout), is_matlab)
            axes = whole.axes
            check_counts(axes.count("bs"), axes.user_count, axes.antenna_count)
            has_cells = "cell" not in axes.roles or axes.count("cell") == axes.count("bs")
            if axes.antenna_count > 1 and has_cells:
                found.setdefault(_essence(axes), Reading(source, layout, whole, preset, convention))
    left = _by_symmetry(list(found.values()))
    weighed = [_weighed(reading, left) for reading in left]
    return sorted(weighed, key=lambda each: (each.support < 0, each.whole.axes.user_count == 1))


def _by_symmetry(found: list[Reading]) -> list[Reading]:
    """If the array holds Hermitian matrices it holds no samples, and otherwise no matrices."""
    try:
        of_matrices = [
            reading
            for reading in found
            if reading.whole.axes.holds_matrices
            if are_hermitian(reading.whole.channels.read(_MAX_READ_BYTES), reading.whole.axes)
        ]
    except InputError:  # it is too large to look at, or the import will say what is wrong
        return found
    return of_matrices or [reading for reading in found if not reading.whole.axes.holds_matrices]


def _essence(axes: Axes) -> Axes:
    """Readings that differ only on axes of length one give the same problem."""
    kept = [(role, n) for role, n in zip(axes.roles, axes.shape, strict=True) if n > 1]
    return Axes(tuple(role for role, _ in kept), tuple(n for _, n in kept))


def _candidates(
    arrays: Sequence[Variable], cell_shape: Shape, is_matlab: bool
) -> Iterator[tuple[str, str, str | None, str | None]]:
    """The source, the layout, and the preset or the convention."""
    array = max(arrays, key=lambda array: len(array.shape))
    count, is_grid = len(array.shape), sum(length > 1 for length in cell_shape) > 1
    for name, preset in PRESETS.items():
        for layout in preset.layouts_for(array, bool(cell_shape), is_matlab)[:1]:
            is_usual = layout.suggested_from is not None and count >= layout.suggested_from
            if is_usual and not (is_grid and preset.array_per_bs):
                yield preset.source, layout.axes, name, None
                if layout.uplink:
                    yield f"{preset.source}, of an uplink", layout.uplink, None, preset.convention
    if is_grid:
        for cells in ("user,bs", "bs,user"):
            yield "Correlation matrices", f"{cells},ant,ant", None, None
            if count == 2:
                yield "Channel samples", f"{cells},ant,sample", None, None
                yield "Channel samples", f"{cells},sample,ant", None, None
        return
    of_one_bs = len(arrays) > 1 or count < 3
    for axes in _MATRICES_OF_ONE_BS if of_one_bs else (*_MATRICES, *_MATRICES_OF_ONE_BS):
        if axes.count(",") + 1 == count:
            yield "Correlation matrices", axes, None, None
    ending = ",reim" * (array.dtype.kind != "c" and array.shape[-1:] == (2,))
    for start in _SAMPLES_OF_ONE_BS if of_one_bs else _SAMPLES:
        if 0 <= (extra := count - f"{start}{ending}".count(",") - 1) <= 1:
            yield "Channel samples", f"{start}{',sample' * extra}{ending}", None, None


def _weighed(reading: Reading, rivals: list[Reading]) -> Reading:
    channels, axes, _ = reading.whole
    layouts = {rival.whole.axes.roles for rival in rivals}
    for axis, role in enumerate(axes.roles):
        with_paths = (*axes.roles[:axis], "path", *axes.roles[axis + 1 :])
        if role in ("path", "sample") and with_paths in layouts:
            with suppress(InputError):  # the import will say why it cannot be read
                if seen := evidence(channels.read(_MAX_READ_BYTES), axes, axis):
                    return replace(reading, seen=(axis, seen))
    return reading
