"""The files or arrays that channels are imported from."""

import math
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import constraints
from cellbeam.errors import InputError
from cellbeam.files.arrays import ArrayFile, open_arrays
from cellbeam.files.limit_arrays import read_limits, warn_of_limits
from cellbeam.files.problems import KEYS, read_values
from cellbeam.files.validation import naming
from cellbeam.files.variables import Container, Entry, Shape, Variable
from cellbeam.importing import choosing
from cellbeam.importing.presets import Preset

Source = str | Path | ArrayLike | Sequence[str | Path]


@dataclass(frozen=True)
class _File:
    path: Path
    arrays: ArrayFile
    entries: dict[str, Entry]  # nested ones too


@dataclass(frozen=True)
class ChannelSource:
    files: list[_File]
    in_memory: list[Variable]

    @property
    def is_matlab(self) -> bool:
        return any(file.arrays.kind == "mat" for file in self.files)

    @property
    def is_plain_hdf5(self) -> bool:
        return any(file.arrays.kind == "hdf5" for file in self.files)

    @property
    def is_octave_hdf5(self) -> bool:
        return any(file.arrays.is_octave_hdf5 for file in self.files)

    def holds(self, name: str | None) -> bool:
        return any(name in file.entries for file in self.files)

    def channels(
        self, names: Sequence[str], preset: Preset, others: Sequence[str | None]
    ) -> list[Variable]:
        """One array, or one for each BS. `others` names what is known not to be channels."""
        if not names and preset.var and self.holds(preset.var):
            names = [preset.var]
        if not names and preset.takes_cells and len(self.files) == 1:
            cells = list(choosing.cell_arrays(self.files[0].entries))
            names = cells if len(cells) == 1 else []
        if names:
            return self.named(names)
        found = list(self.in_memory)
        for file in self.files:
            with naming(file.path):
                arrays = choosing.only_channels(file.entries, others, preset.array_per_bs)
            found += self._labelled(arrays, file)
        return found

    def named(self, names: Sequence[str]) -> list[Variable]:
        if not self.files:
            raise InputError(f"{names[0]!r} names a variable, but the channels are not in a file")
        found = []
        for file in self.files:
            with naming(file.path):
                for name in names:
                    found += self._labelled(choosing.named(file.entries, name), file)
        return found

    def cell_shape(self, arrays: Sequence[Variable]) -> Shape:
        """The shape of the cell array that these arrays fill, or else ()."""
        owners = {array.name.rpartition("{")[0] for array in arrays}
        owner = self.files[0].entries.get(owners.pop()) if len(self.files) == 1 else None
        is_filled = isinstance(owner, Container) and math.prod(owner.shape) == len(arrays)
        return owner.shape if isinstance(owner, Container) and is_filled and not owners else ()

    def values(self, keys: Sequence[str]) -> dict[str, Any]:
        """What a lone file holds under these names of a problem file."""
        if len(self.files) != 1:
            return {}
        with naming(self.files[0].path):
            plain = [key for key in keys if key not in constraints.KEYS]
            arrays = self.files[0].arrays
            return read_values(arrays, plain) | read_limits(arrays, keys)

    def warn_of_unread_limits(self, used: Collection[str]) -> None:
        known = {*used, *(KEYS if len(self.files) == 1 else ())}
        names = (name for file in self.files for name in file.entries if name not in known)
        warn_of_limits(dict.fromkeys(name for name in names if "{" not in name))

    def _labelled(self, arrays: list[Variable], file: _File) -> list[Variable]:
        if len(self.files) == 1:
            return arrays
        if file.arrays.kind == "npy":
            return [replace(array, name=str(file.path)) for array in arrays]
        return [replace(array, name=f"{array.name} in {file.path}") for array in arrays]


@contextmanager
def open_source(source: Source, has_bs_axis: bool) -> Iterator[ChannelSource]:
    """A list holds one file or array for each BS, unless it is itself the array's `bs` axis."""
    items: list[Any] = list(source) if isinstance(source, list | tuple) and source else [source]
    with ExitStack() as stack:
        if all(isinstance(item, str | os.PathLike) for item in items):
            yield ChannelSource([_opened(Path(item), stack) for item in items], [])
        elif has_bs_axis or not all(hasattr(item, "shape") for item in items):
            yield ChannelSource([], [from_memory("the array", cast(ArrayLike, source))])
        else:
            yield ChannelSource([], [from_memory(f"array {n}", a) for n, a in enumerate(items)])


def from_memory(name: str, value: ArrayLike) -> Variable:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is not rectangular") from None
    return choosing.numeric(Variable(name, array.shape, array.dtype, lambda: array))


def _opened(path: Path, stack: ExitStack) -> _File:
    with naming(path):
        arrays = stack.enter_context(open_arrays(path))
        return _File(path, arrays, arrays.all_entries())
