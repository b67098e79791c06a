"""What a file holds, each way that it can be read, and the command for each."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cellbeam.constraints import TWIN_KEYS
from cellbeam.files.arrays import ArrayFile
from cellbeam.files.problems import REQUIRED_KEYS
from cellbeam.files.variables import Container, Entry, Unreadable, Variable
from cellbeam.importing import choosing
from cellbeam.importing.doubts import COLUMN_ORDER, INDEPENDENT_PATHS
from cellbeam.importing.presets import CONVENTIONS
from cellbeam.importing.readings import Reading, readings
from cellbeam.importing.sources import ChannelSource, open_source

_MAX_LISTED = 40
_OWN_AXES = (
    "give --axes, naming each as bs, cell, user, ant, sample, path, reim, draw or an index to pick."
)


def advice_lines(paths: Sequence[Path], names: Sequence[str]) -> Iterator[str]:
    """`names` narrows the readings to these variables."""
    with open_source(paths, has_bs_axis=False) as source:
        if names:
            source.named(names)  # a wrong name is an error, before any output
        for file in source.files:
            yield f"{file.path} holds:"
            yield from _listing(file.entries)
        yield ""
        if not names and _is_problem(file.arrays):
            yield "It is a problem file already:"
            yield f"  {shlex.join(['cellbeam', 'solve', _operand(file.path)])}"
        elif chosen := names or _likely_channels(file.entries):
            yield from _readings(source, chosen)
        else:
            yield "None of that is an array of numbers."


def _listing(entries: Mapping[str, Entry]) -> Iterator[str]:
    names = choosing.in_natural_order(entries)
    width = min(max(map(len, names), default=0), 40)
    for name in names[:_MAX_LISTED]:
        yield f"  {name:{width}}  {_description(entries[name])}"
    if len(names) > _MAX_LISTED:
        yield f"  … and {len(names) - _MAX_LISTED} more"


def _description(entry: Entry) -> str:
    if isinstance(entry, Container):
        return f"{list(entry.shape)} {entry.kind}" if entry.shape else entry.kind
    if isinstance(entry, Unreadable):
        return entry.cause
    return f"{list(entry.shape)} {'text' if entry.dtype.kind in 'US' else entry.dtype.name}"


def _is_problem(file: ArrayFile) -> bool:
    channels = file.entries.get("R")
    if file.kind == "hdf5" or not isinstance(channels, Variable):
        return False
    lengths = (*channels.shape, 1, 1)
    is_square = len(channels.shape) <= 4 and lengths[2:3] == lengths[3:4]
    return is_square and {TWIN_KEYS.get(name, name) for name in file.entries} >= {
        *REQUIRED_KEYS
    } - {"noise_w"}


def _likely_channels(entries: Mapping[str, Entry]) -> list[str]:
    """The largest array, with those that belong with it, as `--var` would name them."""
    arrays = choosing.candidates(entries)
    if not arrays:
        return []
    largest = max(arrays, key=lambda array: (array.dtype.kind == "c", array.size))
    # Real numbers of another shape beside complex channels are indices, positions or the like.
    others = {
        array.name
        for array in arrays
        if largest.dtype.kind == "c" and array.dtype.kind != "c" and array.shape != largest.shape
    }
    arrays = [array for array in arrays if array.name not in others]
    owner = largest.name.rpartition("{")[0]
    cells, holder = choosing.cell_arrays(entries).get(owner), entries.get(owner)
    is_grid = isinstance(holder, Container) and sum(length > 1 for length in holder.shape) > 1
    if cells and (is_grid or not any(cell.name in others for cell in cells)):
        return [owner]
    # Arrays whose names differ only by a number are most likely one for each BS.
    family = re.sub(r"\d+", "*", largest.name)
    kin = [array for array in arrays if re.sub(r"\d+", "*", array.name) == family]
    if len(kin) == 1 or any(len(array.shape) != len(largest.shape) for array in kin):
        return [largest.name]
    is_exact = len(choosing.matching(entries, family)) == len(kin)
    return [family] if is_exact else [array.name for array in kin]


def _readings(source: ChannelSource, names: Sequence[str]) -> Iterator[str]:
    paths = [file.path for file in source.files]
    words = ["cellbeam", "import", *map(_operand, paths)]
    for name in names if source.files[0].arrays.kind != "npy" else ():
        words += [f"--var={name}"] if name.startswith("-") else ["--var", name]
    out = "problem.npz" if all(path.name != "problem.npz" for path in paths) else "imported.npz"
    arrays = source.named(names)
    found = readings(arrays, source.cell_shape(arrays), source.is_matlab)
    if not found:
        yield f"No usual layout fits that shape, so {_OWN_AXES}"
    elif len(found) == 1:
        yield "One usual layout fits that shape, which does not prove it. Check its counts:"
    else:
        yield f"That shape fits {len(found)} layouts. Tell them apart by the counts and the source:"
    for reading in found:
        yield ""
        yield from _described(reading)
        yield f"  {shlex.join([*words, *_flags(reading), '--out', out])}"
    if found:
        yield ""
        yield f"For any other layout, {_OWN_AXES}"
    yield from _notes(found, source.is_plain_hdf5)


def _flags(reading: Reading) -> list[str]:
    if reading.preset:
        return ["--preset", reading.preset]
    if reading.whole.axes.holds_matrices:
        return ["--axes", reading.layout]
    return ["--axes", reading.layout, "--convention", reading.convention or "CONVENTION"]


def _described(reading: Reading) -> Iterator[str]:
    axes, unequal = reading.whole.axes, reading.whole.bs_antennas
    sizes = f"{axes.antenna_count}" if unequal is None else f"{unequal.min()} to {unequal.max()}"
    parts = [
        "draw" in axes.roles and f"{axes.count('draw')} independent draws",
        f"{_counted(axes.count('bs'), 'BS')} of {sizes} antennas",
        _counted(axes.user_count, "user"),
        axes.count("path") > 1 and f"{axes.count('path')} paths summed",
        axes.count("sample") > 1 and f"{axes.count('sample')} samples averaged",
        "reim" in axes.roles and "real and imaginary parts joined",
    ]
    yield f"{reading.source}: {', '.join(part for part in parts if part)}."
    if reading.seen:
        axis, seen = reading.seen
        opening = "As expected," if reading.support > 0 else "Unlikely, since"
        yield f"{opening} the axis of {axes.shape[axis]} looks like {seen.likeness}: {seen.reason}."


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _notes(found: list[Reading], is_plain_hdf5: bool) -> Iterator[str]:
    if not found or any("CONVENTION" in _flags(reading) for reading in found):
        choices = (f"{name} for {meaning}" for name, meaning in CONVENTIONS.items())
        yield f"Samples need --convention CONVENTION, which is {', or '.join(choices)}."
    yield "Add --sinr-target-db, and --noise-w or --noise-dbm."
    if any("draw" in reading.whole.axes.roles for reading in found):
        yield (
            "Draws make one problem each, which cellbeam sweep runs. In place of draw, an index "
            "from 0 picks one for cellbeam solve, and sample averages them."
        )
    if any(reading.whole.axes.count("path") > 1 for reading in found):
        yield "Paths read as samples give powers that are too high by their count."
        yield f"Note: {INDEPENDENT_PATHS}"
    if is_plain_hdf5:
        yield f"Note: {COLUMN_ORDER}"


def _operand(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)
