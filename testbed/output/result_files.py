"""Results as files, in the format that the file's name asks for."""

import re
from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.arrays import open_arrays
from cellbeam.files.atomic import replacing, require_replaceable
from cellbeam.files.csv import is_table_with
from cellbeam.files.validation import naming
from cellbeam.scenarios.positions import COLUMNS
from testbed.judging.outcome import Outcome
from testbed.output.result_formats import WRITERS

SWEEP_COLUMN = "sweep_id"  # the last of a sweep's table

_SNIFFED_BYTES = 64 * 1024
# In any order and letter case, since a spreadsheet may have saved it.
_SWEEP_HEADER = re.compile(r"^(?=.*\bsweep[_ ]id\b)(?=.*\busers[_ ]served\b)", re.I | re.M)


def require_writable(path: Path, for_sweep: bool = False) -> None:
    """Refuse now what would otherwise fail after a long run, or destroy an input."""
    with naming(path):
        if path.suffix.lower() not in WRITERS:
            *others, last = WRITERS
            raise InputError(f"the name must end in {', '.join(others)} or {last}")
        require_replaceable(path)
        # Told by content, since a scenario can name files that the command line does not.
        if path.exists() and (held := _input_held(path, for_sweep)):
            raise InputError(f"holds {held}, which a result would destroy; choose another name")


def require_drawable(path: Path) -> None:
    with naming(path):
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError("the name must end in .png, .pdf or .svg")
        require_replaceable(path)


def write_outcome(outcome: Outcome, path: Path) -> None:
    require_writable(path)
    with naming(path), replacing(path) as file:
        WRITERS[path.suffix.lower()](outcome.as_json(), file)


def _input_held(path: Path, for_sweep: bool) -> str | None:
    """What the file holds, if it is more than an earlier result."""
    try:
        with open_arrays(path) as file:
            is_result = {"status", "total_power_w"} <= file.entries.keys()
            return None if is_result and "R" not in file.entries else "a problem or other arrays"
    except InputError:
        pass
    with path.open("rb") as stream:
        # The header is ASCII, so without its zero bytes it reads the same in any encoding.
        text = stream.read(_SNIFFED_BYTES).replace(b"\0", b"").decode("ascii", errors="ignore")
    text = text.replace("\r", "\n")
    if _SWEEP_HEADER.search(text):
        return None if for_sweep else "a sweep's table"
    return "positions" if is_table_with(text, COLUMNS) else None
