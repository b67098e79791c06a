"""`cellbeam import`."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Annotated

from numpy.typing import ArrayLike
from typer import Argument, Option

from cellbeam.errors import InputError, printable
from cellbeam.files.atomic import replacing, require_replaceable
from cellbeam.files.draws import dump_draws
from cellbeam.files.problems import dump_npz
from cellbeam.files.validation import naming
from cellbeam.importing.presets import PRESETS
from cellbeam.problem import Problem
from cellbeam.values import watts_from_dbm

_FILES_HELP = "An .npy, .npz, .mat or .h5 file, or one for each BS."
_AXES_HELP = (
    "The role of each axis: bs, cell, user, ant, sample (averaged), path (summed in power, as if "
    "paths faded independently; ray-traced ones do not), reim (real and imaginary parts), draw "
    "(for sweep), or an index to pick, from 0. Two ant axes mean correlation matrices."
)
_PRESET_HELP = f"Sets the axes and the convention: {', '.join(PRESETS)}."
_CAP_HELP = "Each BS's cap: one number, or one for each with commas between; inf is none."
_ANTENNA_HELP = "A cap on every antenna: one number, or one for each BS."
_GROUPS_HELP = "Each antenna's group at every BS, from 0, or -1 for none: 0,0,1,1."
_GROUP_CAP_HELP = "A cap on every group: one number, or one for each BS."
_PROTECTED_HELP = "Users, from 0, that are not served, but are protected receivers."
_HEARD_HELP = "The most that a protected receiver may hear: one number, or one for each."
_JOINT_HELP = "Make one transmitter of all BSs, each with its own cap. Needs channel vectors."
_FLOOR_HELP = "Leave out links that are more than this far below a user's own."
_VAR_HELP = "The channels' variable. For one array a BS, repeat it or use *."
_CONVENTION_HELP = "Whether a user receives hᴴx, as in textbooks, or Hx, as in most simulators."


def import_channels(
    files: Annotated[list[Path], Argument(metavar="FILE...", help=_FILES_HELP)],
    axes: Annotated[str | None, Option(metavar="LIST", help=_AXES_HELP)] = None,
    preset: Annotated[str | None, Option(metavar="NAME", help=_PRESET_HELP)] = None,
    out: Annotated[
        Path | None, Option(metavar="PROBLEM.npz", help="Without it, only the summary is shown.")
    ] = None,
    var: Annotated[list[str] | None, Option(metavar="NAME", help=_VAR_HELP)] = None,
    gain_db_var: Annotated[
        str | None, Option(metavar="NAME", help="Each link's gain in dB, if it is kept apart.")
    ] = None,
    serving_bs_var: Annotated[
        str | None, Option(metavar="NAME", help="Each user's BS; from 1 in a .mat file.")
    ] = None,
    convention: Annotated[str | None, Option(metavar="hHx|Hx", help=_CONVENTION_HELP)] = None,
    sinr_target_db: Annotated[
        float | None, Option(metavar="DB", help="By default the file's, or else -10.")
    ] = None,
    rate_target_bps_hz: Annotated[
        float | None, Option(metavar="RATE", help="In place of --sinr-target-db.")
    ] = None,
    noise_w: Annotated[
        float | None, Option(metavar="W", help="By default the file's, or else 1e-12.")
    ] = None,
    noise_dbm: Annotated[float | None, Option(metavar="DBM", help="In place of --noise-w.")] = None,
    max_power_w: Annotated[str | None, Option(metavar="W", help=_CAP_HELP)] = None,
    max_power_dbm: Annotated[
        str | None, Option(metavar="DBM", help="In place of --max-power-w.")
    ] = None,
    max_antenna_power_w: Annotated[str | None, Option(metavar="W", help=_ANTENNA_HELP)] = None,
    max_antenna_power_dbm: Annotated[
        str | None, Option(metavar="DBM", help="In place of --max-antenna-power-w.")
    ] = None,
    antenna_group: Annotated[str | None, Option(metavar="LIST", help=_GROUPS_HELP)] = None,
    max_group_power_w: Annotated[str | None, Option(metavar="W", help=_GROUP_CAP_HELP)] = None,
    max_group_power_dbm: Annotated[
        str | None, Option(metavar="DBM", help="In place of --max-group-power-w.")
    ] = None,
    protected: Annotated[str | None, Option(metavar="LIST", help=_PROTECTED_HELP)] = None,
    max_protected_w: Annotated[str | None, Option(metavar="W", help=_HEARD_HELP)] = None,
    max_protected_dbm: Annotated[
        str | None, Option(metavar="DBM", help="In place of --max-protected-w.")
    ] = None,
    joint: Annotated[bool, Option("--joint", help=_JOINT_HELP)] = False,
    link_floor_db: Annotated[float | None, Option(metavar="DB", help=_FLOOR_HELP)] = None,
    drop_unreachable: Annotated[
        bool, Option("--drop-unreachable", help="Leave out users with no path from any BS.")
    ] = False,
) -> None:
    """Make a problem file from channels in any layout. With only FILE, list what it holds."""
    # Imported here, so that the other commands do not wait for them.
    from cellbeam.importing.channels import Request, run_import
    from testbed.output.import_advice import advice_lines
    from testbed.output.import_summary import summary_lines

    if axes is None and preset is None:
        _show(advice_lines(files, var or ()))
        if out is not None:
            raise InputError("nothing was written; give --axes or --preset")
        return
    if noise_w is not None and noise_dbm is not None:
        raise InputError("both --noise-w and --noise-dbm are given; keep one")
    if sinr_target_db is not None and rate_target_bps_hz is not None:
        raise InputError("both --sinr-target-db and --rate-target-bps-hz are given; keep one")
    if out is not None:
        _require_writable(out, files)
    request = Request.of(
        axes=axes,
        preset=preset,
        convention=convention,
        var=var or (),
        gain_db=gain_db_var,
        serving_bs=serving_bs_var,
        sinr_target_db=sinr_target_db,
        rate_target_bps_hz=rate_target_bps_hz,
        noise_w=noise_w if noise_dbm is None else watts_from_dbm("--noise-dbm", noise_dbm),
        max_power_w=_caps_w("--max-power", max_power_w, max_power_dbm),
        max_antenna_power_w=_caps_w(
            "--max-antenna-power", max_antenna_power_w, max_antenna_power_dbm
        ),
        antenna_group=_numbers("--antenna-group", antenna_group),
        max_group_power_w=_caps_w("--max-group-power", max_group_power_w, max_group_power_dbm),
        protected=_numbers("--protected", protected),
        max_protected_w=_caps_w("--max-protected", max_protected_w, max_protected_dbm),
        joint=joint,
        link_floor_db=link_floor_db,
        drop_unreachable=drop_unreachable,
    )
    draws = run_import(files, request)
    imported = next(draws)
    problems = chain([imported.problem], (each.problem for each in draws))
    if out is None:
        deque(problems, maxlen=0)  # a later draw may be at fault
    else:
        _write(problems, "draw" in imported.axes.roles, out)
    _show(summary_lines(imported))
    _show([f"{'wrote':14} {out or 'nothing; add --out PROBLEM.npz'}"])


def _caps_w(stem: str, watts: str | None, dbm: str | None) -> ArrayLike | None:
    if watts is not None and dbm is not None:
        raise InputError(f"both {stem}-w and {stem}-dbm are given; keep one")
    if (levels_dbm := _numbers(f"{stem}-dbm", dbm)) is not None:
        return watts_from_dbm(f"{stem}-dbm", levels_dbm)
    return _numbers(f"{stem}-w", watts)


def _numbers(flag: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} must be numbers, not {printable(text)}") from None


def _write(problems: Iterator[Problem], are_draws: bool, out: Path) -> None:
    try:
        with replacing(out) as file:
            if are_draws:
                dump_draws(problems, file)
            else:
                dump_npz(next(problems), file)
    except OSError:
        with naming(out):  # a fault in a later draw names its own file
            raise


def _require_writable(out: Path, files: Sequence[Path]) -> None:
    with naming(out):
        if out.exists() and any(file.exists() and out.samefile(file) for file in files):
            raise InputError("is the file being read, which would be lost; choose another name")
        if out.suffix.lower() != ".npz":
            raise InputError("the name must end in .npz")
        require_replaceable(out)


def _show(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line))
