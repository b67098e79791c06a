"""What a file holds, and the command that would most likely import it."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cellbeam.files.arrays import ArrayFile, open_arrays
from cellbeam.files.problems import REQUIRED_KEYS
from cellbeam.files.validation import naming
from cellbeam.files.variables import Container, Entry, Unreadable, Variable
from cellbeam.importing import choosing
from cellbeam.importing.axes import ROLES
from cellbeam.importing.presets import CONVENTIONS, PRESETS

_MAX_LISTED = 40
_SAMPLE_AXES = ("ant", "user,ant", "bs,user,ant")


def advice_lines(paths: Sequence[Path], names: Sequence[str]) -> Iterator[str]:
    """`names` narrows the suggestion to these variables."""
    for path in paths:
        with naming(path), open_arrays(path) as file:
            entries = file.all_entries()
            arrays = [array for name in names for array in choosing.named(entries, name)]
        yield f"{path} holds:"
        yield from _listing(entries)
    yield ""
    if not names and _is_problem(file):
        yield "It is a problem file already:"
        yield f"  {shlex.join(['cellbeam', 'solve', _operand(path)])}"
    elif arrays := arrays or choosing.candidates(entries):
        yield from _suggestion(paths, file, entries, arrays)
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
        return entry.kind
    if isinstance(entry, Unreadable):
        return entry.cause
    return f"{list(entry.shape)} {'text' if entry.dtype.kind in 'US' else entry.dtype.name}"


def _is_problem(file: ArrayFile) -> bool:
    channels = file.entries.get("R")
    if file.kind == "hdf5" or not isinstance(channels, Variable):
        return False
    lengths = (*channels.shape, 1, 1)
    is_square = len(channels.shape) <= 4 and lengths[2:3] == lengths[3:4]
    return is_square and file.entries.keys() >= {*REQUIRED_KEYS} - {"noise_w"}


def _suggestion(
    paths: Sequence[Path], file: ArrayFile, entries: Mapping[str, Entry], arrays: list[Variable]
) -> Iterator[str]:
    channels = max(arrays, key=lambda array: (array.dtype.kind == "c", array.size))
    # Arrays of one shape whose names differ only by a number are most likely one for each BS.
    family = re.sub(r"\d+", "*", channels.name)
    kin = [array for array in arrays if re.sub(r"\d+", "*", array.name) == family]
    is_family = len(kin) > 1 and all(array.shape == channels.shape for array in kin)
    words = ["cellbeam", "import", *map(_operand, paths)]
    if file.kind != "npy":
        name = family if is_family else channels.name
        words += [f"--var={name}"] if name.startswith("-") else ["--var", name]
    layout = _likely_layout(channels.shape, entries, is_family or len(paths) > 1)
    if layout in PRESETS:
        words += ["--preset", layout]
        yield f"That has the shape of the {layout} layout, {PRESETS[layout].axes}. If it is:"
    else:
        words += ["--axes", layout]
        words += ["--convention", "CONVENTION"] if layout.count("ant") == 1 else []
        yield f"Name each axis, in order, as {', '.join(ROLES)} or an index to pick. At a guess:"
    out = "problem.npz" if all(path.name != "problem.npz" for path in paths) else "imported.npz"
    yield f"  {shlex.join([*words, '--out', out])}"
    if "CONVENTION" in words:
        choices = (f"{name} for {meaning}" for name, meaning in CONVENTIONS.items())
        yield f"CONVENTION is {', or '.join(choices)}."
    yield "Add --sinr-target-db, and --noise-w or --noise-dbm."


def _likely_layout(shape: tuple[int, ...], entries: Mapping[str, Entry], per_bs: bool) -> str:
    """A preset's name, or else a list of axes."""
    count = len(shape)
    if not per_bs:
        if count == 7:
            return "sionna"
        is_textbook = count == 5 and shape[3] == shape[4]
        has_gains = PRESETS["textbook"].gain_db_var in entries
        if 2 <= count <= 5 and shape[0] == shape[1] and (is_textbook or has_gains):
            return "textbook"
        if count == 6:
            return "user,sample,bs,ant,sample,sample"
        if count in (3, 4) and shape[-1] == shape[-2]:
            return "bs,user,ant,ant" if count == 4 else "user,ant,ant"
        if count in (3, 4) and shape[0] == shape[1]:
            return "ant,ant,user,bs" if count == 4 else "ant,ant,user"
    if count == 4:
        return "deepmimo"
    named = min(max(count, 1), 2 if per_bs else 3)
    return _SAMPLE_AXES[named - 1] + ",sample" * (count - named)


def _operand(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)
