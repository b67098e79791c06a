"""One way in for problem files, scenario files and built-in scenarios."""

from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.arrays import holds_arrays
from cellbeam.files.problems import read_problem
from cellbeam.files.validation import closest, naming
from cellbeam.problem import Problem
from cellbeam.scenarios.scenario import Scenario, read_scenario
from cellbeam.scenarios.settings import Settings

BUILTIN_FOLDER = Path(__file__).with_name("scenarios") / "builtin"

_ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5")


def load(source: str | Path) -> Problem:
    """Read the `Problem` in a problem file, a TOML scenario or a built-in scenario.

    Args:
        source: a path, or a built-in name such as "pair" or "hex7". For the formats, see
            docs/scenarios.md.

    Raises `InputError`, which starts with the file's name.

    >>> import cellbeam
    >>> cellbeam.load("hex7")
    <Problem: 7 base stations, 14 users, 8 antennas>
    """
    return load_scenario(source).problem


def load_scenario(source: str | Path) -> Scenario:
    """Load a problem file, a TOML scenario or a built-in scenario, with its settings.

    A file wins over a built-in of the same name. Raises InputError, starting with the file's name.
    """
    path, is_problem = located(source)
    return Scenario(read_problem(path), Settings()) if is_problem else read_scenario(path)


def located(source: str | Path) -> tuple[Path, bool]:
    """The file, and whether it holds arrays rather than a scenario."""
    with naming(source):
        path = _locate(source)
        if kind := {".csv": "CSV file", ".xlsx": "workbook"}.get(path.suffix.lower()):
            raise InputError(f'a {kind} is not a scenario; name it in one, as positions = "…"')
        return path, _holds_arrays(path)


def builtin_names() -> list[str]:
    """The built-in scenarios, with hex7 ahead of hex19."""
    names = (path.stem for path in BUILTIN_FOLDER.glob("*.toml"))
    return sorted(names, key=lambda name: (name.rstrip("0123456789"), len(name), name))


def _locate(source: str | Path) -> Path:
    path, names = Path(source), builtin_names()
    # A directory does not hide a built-in: people name output folders after the scenario.
    if str(source) in names and not path.is_file():
        return BUILTIN_FOLDER / f"{source}.toml"
    if path.exists():
        return path
    if path.suffix or len(path.parts) > 1:
        builtin = (
            f"; for the built-in scenario, give just {path.stem}" if path.stem in names else ""
        )
        raise InputError(f"no such file{builtin}")
    match = closest(path.name, names)
    advice = f"did you mean {match}?" if match else f"the built-in ones are {', '.join(names)}"
    raise InputError(f"no such file or built-in scenario; {advice}")


def _holds_arrays(path: Path) -> bool:
    # Only a regular file may be sniffed: a pipe can be read once.
    return path.suffix.lower() in _ARRAY_SUFFIXES or (path.is_file() and holds_arrays(path))
