"""The layouts that an array's shape allows, and what its numbers say of each."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cellbeam.channels import check_counts
from cellbeam.errors import InputError
from cellbeam.files.variables import Array, Shape, Variable
from cellbeam.importing.axes import Axes, parse_roles
from cellbeam.importing.evidence import Evidence, are_hermitian, evidence
from cellbeam.importing.joining import Joined, joined
from cellbeam.importing.usual_layouts import usual_layouts
from cellbeam.limits import MAX_BASE_STATIONS, MAX_USERS

_MAX_READ_BYTES = 256 * 1024**2  # a listing should not take long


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
    found: dict[tuple[Axes, bool], Reading] = {}
    for source, layout, preset, convention in usual_layouts(arrays, cell_shape, is_matlab):
        with suppress(InputError):
            whole = joined(arrays, cell_shape, parse_roles(layout), is_matlab)
            axes = whole.axes
            check_counts(axes.count("bs"), axes.user_count, axes.antenna_count)
            if axes.count("bs") > MAX_BASE_STATIONS or axes.user_count > MAX_USERS:
                continue  # so long an axis is more likely samples
            has_cells = "cell" not in axes.roles or axes.count("cell") == axes.count("bs")
            has_draws = "draw" not in axes.roles or axes.count("draw") > 1
            if axes.antenna_count > 1 and has_cells and has_draws:
                # A simulator's layout must not hide the same one with the convention left open.
                key = _essence(axes), axes.holds_matrices or bool(preset or convention)
                found.setdefault(key, Reading(source, layout, whole, preset, convention))
    left = list(found.values())
    if left:
        with suppress(InputError):  # it is too large to look at, or the import says what is wrong
            # Readings only name the same axes differently, so one array serves them all.
            channels = left[0].whole.channels.read(_MAX_READ_BYTES)
            left = _by_symmetry(left, channels)
            left = [_weighed(reading, left, channels) for reading in left]
    return sorted(left, key=_unlikeliness)


def _unlikeliness(reading: Reading) -> tuple[bool, ...]:
    axes = reading.whole.axes
    has_idle_bs = reading.preset is None and axes.count("bs") > axes.user_count
    return reading.support < 0, axes.user_count == 1, has_idle_bs


def _by_symmetry(found: list[Reading], channels: Array) -> list[Reading]:
    """If the array holds Hermitian matrices it holds no samples, and otherwise no matrices."""
    of_matrices = [
        reading
        for reading in found
        if reading.whole.axes.holds_matrices and are_hermitian(channels, reading.whole.axes)
    ]
    return of_matrices or [reading for reading in found if not reading.whole.axes.holds_matrices]


def _essence(axes: Axes) -> Axes:
    """Readings that differ only on axes of length one give the same problem."""
    kept = [(role, n) for role, n in zip(axes.roles, axes.shape, strict=True) if n > 1]
    return Axes(tuple(role for role, _ in kept), tuple(n for _, n in kept))


def _weighed(reading: Reading, rivals: list[Reading], channels: Array) -> Reading:
    axes, layouts = reading.whole.axes, {rival.whole.axes.roles for rival in rivals}
    for axis, role in enumerate(axes.roles):
        with_paths = (*axes.roles[:axis], "path", *axes.roles[axis + 1 :])
        is_disputed = role in ("path", "sample") and with_paths in layouts
        if is_disputed and (seen := evidence(channels, axes, axis)):
            return replace(reading, seen=(axis, seen))
    return reading
