"""Joins several arrays into one: one for each BS, or the cells of a cell array."""

import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np

from cellbeam.arrays import Indices
from cellbeam.errors import InputError, listed, printable
from cellbeam.files.validation import naming
from cellbeam.files.variables import Array, Shape, Variable, reporting_damage
from cellbeam.importing.axes import Axes, Role


class Joined(NamedTuple):
    channels: Variable
    axes: Axes
    bs_antennas: Indices | None = None  # if they differ
    has_even_samples: bool = True


def joined(
    arrays: Sequence[Variable], cell_shape: Shape, roles: tuple[Role, ...], is_matlab: bool
) -> Joined:
    """Nothing is read yet. `cell_shape` is that of the cell array that the arrays fill, if any."""
    name = listed([array.name for array in arrays], most=4)
    if "bs" in roles[: len(cell_shape)]:
        # A lone cell may just wrap the whole array, whose axes these then are.
        with suppress(InputError) if len(arrays) == 1 else nullcontext():
            return _of_cells(arrays, name, cell_shape, roles, is_matlab)
    if len(arrays) == 1:
        with naming(name):
            return Joined(arrays[0], Axes.of(roles, arrays[0].shape, is_matlab))
    if "bs" in roles:
        raise InputError(
            printable(f"{name}: several arrays mean one for each BS, so no axis can be bs")
        )
    if sum(length > 1 for length in cell_shape) > 1 and "user" not in roles:
        raise InputError(
            printable(
                f"{name}: these fill a cell array of {list(cell_shape)}; name its own axes first, "
                f"as in user,bs,{','.join(map(str, roles))}"
            )
        )
    return _padded(arrays, name, Axes(("bs",), (len(arrays),)), roles, is_matlab)


def _of_cells(
    arrays: Sequence[Variable], name: str, shape: Shape, roles: tuple[Role, ...], is_matlab: bool
) -> Joined:
    with naming(name):
        outer = Axes(roles[: len(shape)], shape)
        if {"ant", "reim"} & {*outer.roles}:
            raise InputError("a cell array's own axes come first, and cannot be ant or reim")
        Axes.of((*outer.roles, "ant"), (*shape, 1), is_matlab)
    return _padded(arrays, name, outer, roles[len(shape) :], is_matlab)


def _padded(
    arrays: Sequence[Variable], name: str, outer: Axes, roles: tuple[Role, ...], is_matlab: bool
) -> Joined:
    """Zeros fill up for the antennas, paths and samples that an array lacks."""
    parts: dict[int, Axes] = {}
    for index, array in enumerate(arrays):
        with naming(array.name):
            if array.size or outer.roles == ("bs",):  # an empty cell is a link with no path
                parts[index] = Axes.of(roles, array.shape, is_matlab)
    if not parts:
        raise InputError("every channel is zero")
    places = list(zip(*np.unravel_index(range(len(arrays)), outer.shape, order="F"), strict=True))
    stations = [int(place[outer.roles.index("bs")]) for place in places]
    first, models = min(parts), {stations[index]: index for index in reversed(parts)}
    for index, part in parts.items():
        for axis, role in enumerate(roles):
            model = models[stations[index]] if role == "ant" else first
            if isinstance(role, int) or role in ("sample", "path"):
                continue
            if part.shape[axis] != parts[model].shape[axis]:
                need = "one antenna count" if role == "ant" else f"the same {role}s"
                raise InputError(
                    printable(
                        f"{arrays[index].name}, for BS {stations[index]}, has shape "
                        f"{list(arrays[index].shape)}, but {arrays[model].name} has "
                        f"{list(arrays[model].shape)}; each BS needs {need}"
                    )
                )
    inner = Axes(roles, tuple(map(max, zip(*(part.shape for part in parts.values()), strict=True))))
    axes = Axes((*outer.roles, *roles), (*outer.shape, *inner.shape))
    dtype = np.result_type(np.float32, *{arrays[index].dtype for index in parts})
    samples = {
        tuple(n for role, n in zip(roles, part.shape, strict=True) if role == "sample")
        for part in parts.values()
    }
    if len({*map(math.prod, samples)}) > 1:
        dtype = np.result_type(dtype, np.float64)

    def load() -> Array:
        whole = np.zeros(axes.shape, dtype)
        for index, part in parts.items():
            room = whole[(*places[index], *map(slice, part.shape))]
            with naming(arrays[index].name), reporting_damage():
                room[...] = arrays[index].load().reshape(part.shape)
            # The zeros must not lower its mean.
            if (weight := inner.count("sample") / part.count("sample")) != 1:
                room *= weight if inner.holds_matrices else math.sqrt(weight)
        return whole

    antennas = np.full(outer.count("bs"), inner.antenna_count)
    antennas[list(models)] = [parts[index].antenna_count for index in models.values()]
    is_even = antennas.min() == antennas.max()
    whole = Variable(name, axes.shape, dtype, load)
    return Joined(whole, axes, None if is_even else antennas, len(samples) == 1)
