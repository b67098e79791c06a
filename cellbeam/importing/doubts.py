"""Signs, in an array and its axes, that it is being read as something that it is not."""

from collections.abc import Iterator

from cellbeam.errors import InputError
from cellbeam.files.variables import Array, Variable
from cellbeam.importing.axes import Axes, Role
from cellbeam.importing.evidence import evidence
from cellbeam.importing.presets import Layout

INDEPENDENT_PATHS = (
    "path takes the paths to fade independently. Ray-traced ones do not, and beams from them have "
    "missed their targets by 3 to 5 dB; import the frequency response where you have it."
)
COLUMN_ORDER = (
    "plain HDF5 does not say in which order it was written. MATLAB's h5write, Julia and Fortran "
    "reverse the axes, which transposes each matrix and mirrors every beam at the right powers. "
    "If one of them wrote this file, use the other --convention."
)


def reading_doubts(
    channels: Array, axes: Axes, is_plain_hdf5: bool, named_count: int
) -> Iterator[str]:
    """The user names only the last `named_count` axes, if there is one array for each BS."""
    if is_plain_hdf5 and axes.holds_matrices and axes.antenna_count > 1:
        yield COLUMN_ORDER
    uplink = _other_direction(axes)
    if uplink and uplink.antenna_count > axes.antenna_count and named_count == len(axes.roles):
        yield (
            f"each user has {uplink.antenna_count} antennas, and each BS {axes.antenna_count}. "
            f"If this is an uplink, read it in the other direction: "
            f"--axes {_spelled(uplink.roles)}"
        )
    pairs = list(zip(axes.roles, axes.shape, strict=True))
    if ("sample", 2) in pairs and channels.dtype.kind != "c" and "reim" not in axes.roles:
        yield "if an axis of length 2 holds real and imaginary parts, name it reim."
    for axis, (role, length) in enumerate(pairs):
        seen = evidence(channels, axes, axis) if role in ("sample", "path") else None
        if seen and seen.role != role:
            verb, factor = ("averaged", "high") if role == "sample" else ("summed", "low")
            roles = (*axes.roles[:axis], seen.role, *axes.roles[axis + 1 :])
            yield (
                f"the {length} {role}s look like {seen.likeness}: {seen.reason}. If they are, "
                f"being {verb} makes the powers {length} times too {factor}; "
                f"use --axes {_spelled(roles[-named_count:])}"
            )


def pair_or_batch(rival: Layout) -> str:
    return (
        "the first axis, of length 2, is read as real and imaginary parts. If it holds two "
        f"{rival.axes.partition(',')[0]}s instead, use --axes {rival.axes}"
    )


def reversed_in_octave(array: Variable, roles: tuple[Role, ...]) -> Iterator[str]:
    """The first release read Octave's HDF5 as it is stored, which is with the axes reversed."""
    try:
        other = Axes.of(roles[::-1], array.shape, is_matlab=False)
    except InputError:
        return
    if other.roles != roles:
        name = array.name.partition(" in ")[0]
        as_stored = "" if other.holds_matrices else f", or these axes with --var {name}/value"
        yield (
            "the axes of Octave's HDF5 are in the order of size(). Reversed, as h5py shows them "
            f"and Cellbeam first read them, they would give {other}. For that, use "
            f"--axes {_spelled(other.roles)}{as_stored}. With any --var, this is not shown."
        )


def _other_direction(axes: Axes) -> Axes | None:
    """The axes with the receivers as base stations, if they run rx, rx_ant, tx, tx_ant, …."""
    for start in range(len(axes.roles) - 4):
        if axes.roles[start : start + 4] == ("user", "sample", "bs", "ant"):
            roles = (*axes.roles[:start], "bs", "ant", "user", "sample", *axes.roles[start + 4 :])
            return Axes(roles, axes.shape)
    return None


def _spelled(roles: tuple[Role, ...]) -> str:
    return ",".join(map(str, roles))
