"""Turns channels in any layout into a problem."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import limits
from cellbeam.arrays import Complexes, Floats, Indices, traces
from cellbeam.channels import check_size
from cellbeam.errors import InputError, listed, printable
from cellbeam.files.validation import naming
from cellbeam.files.variables import Variable
from cellbeam.importing.axes import Axes, Role, parse_roles
from cellbeam.importing.choosing import stacked
from cellbeam.importing.presets import find_convention, find_preset
from cellbeam.importing.sources import ChannelSource, Source, from_memory, open_source
from cellbeam.problem import Problem
from cellbeam.values import from_matlab_numbering

DEFAULTS = {"sinr_target_db": -10.0, "noise_w": 1e-12}  # the paper's, as in a scenario


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `import_channels`."""

    axes: str | Sequence[Role] | None = None
    preset: str | None = None
    convention: str | None = None
    var: str | Sequence[str] = ()
    gain_db: str | ArrayLike | None = None
    serving_bs: str | ArrayLike | None = None
    sinr_target_db: ArrayLike | None = None
    noise_w: ArrayLike | None = None
    max_power_w: ArrayLike | None = None
    drop_unreachable: bool = False


@dataclass(frozen=True, kw_only=True)
class Imported:
    """A problem, and how it was read."""

    problem: Problem
    channels_name: str
    gain_name: str | None
    axes: Axes
    is_complex: bool
    convention: str
    defaulted: tuple[str, ...]  # keys of DEFAULTS
    unused_serving_bs: bool
    dropped_users: list[str]


def import_channels(
    source: Source,
    axes: str | Sequence[str | int] | None = None,
    *,
    preset: str | None = None,
    convention: str | None = None,
    var: str | Sequence[str] = (),
    gain_db: str | ArrayLike | None = None,
    serving_bs: str | ArrayLike | None = None,
    sinr_target_db: ArrayLike | None = None,
    noise_w: ArrayLike | None = None,
    max_power_w: ArrayLike | None = None,
    drop_unreachable: bool = False,
) -> Problem:
    """The problem for channel samples or correlation matrices in any layout.

    Args:
        source: an array, an `.npy`, `.npz`, `.mat` or `.h5` file, or a list with one for each BS.
        axes: the role of each axis: `bs`, `cell`, `user`, `ant`, `sample` (averaged), `path`
            (summed in power), or an index to pick. Two `ant` axes mean correlation matrices.
        preset: `textbook`, `sionna` or `deepmimo`, in place of `axes` and `convention`.
        convention: `hHx` if a user receives `hᴴx`, or `Hx` if it receives `Hx`.
        var: the variable in the file, or one for each BS. `*` matches any text.
        gain_db: each link's gain, if it is kept apart: an array, or a variable's name.
        serving_bs: `[U]`, or a variable's name. By default the cell's BS, or else the strongest.
        sinr_target_db, noise_w, max_power_w: by default the file's, or else −10, 1e-12 and no cap.
        drop_unreachable: leave out users with no path from any BS, rather than refuse them.

    Raises InputError, naming the place and the cause.
    """
    request = Request(
        axes=axes,
        preset=preset,
        convention=convention,
        var=var,
        gain_db=gain_db,
        serving_bs=serving_bs,
        sinr_target_db=sinr_target_db,
        noise_w=noise_w,
        max_power_w=max_power_w,
        drop_unreachable=drop_unreachable,
    )
    return run_import(source, request).problem


def run_import(source: Source, request: Request) -> Imported:
    preset = find_preset(request.preset)
    axis_names = preset.axes if request.axes is None else request.axes
    if axis_names is None:
        raise InputError("name the array's axes, or a preset")
    with naming("axes"):
        roles = parse_roles(axis_names)
    convention = find_convention(request.convention, preset, roles.count("ant") == 2)
    with open_source(source, "bs" in roles) as opened:
        gain_db = request.gain_db
        if gain_db is None and opened.holds(preset.gain_db_var):
            gain_db = preset.gain_db_var
        others = [name for name in (gain_db, request.serving_bs) if isinstance(name, str)]
        names = [request.var] if isinstance(request.var, str) else request.var
        arrays = opened.channels(names, preset, others)
        gains = None if gain_db is None else _companion(opened, "gain_db", gain_db)
        serving = request.serving_bs
        servers = None if serving is None else _companion(opened, "serving_bs", serving)
        values = _values(opened, request)

        with naming(opened.files[0].path) if len(opened.files) == 1 else nullcontext():
            channels, axes = _fitted(arrays, roles, opened.is_matlab)
            link_gains_db = None if gains is None else _gains_db(gains, axes)
            R = axes.correlations(channels.read(limits.MAX_ARRAY_BYTES), link_gains_db)
            if convention == "Hx":
                np.conjugate(R, out=R)
            from_one = opened.is_matlab and isinstance(serving, str)
            problem, dropped_users = _problem(
                R, _serving_bs(R, axes, servers, from_one), DEFAULTS | values, request
            )
        return Imported(
            problem=problem,
            channels_name=channels.name,
            gain_name=gains.name if gains else None,
            axes=axes,
            is_complex=channels.dtype.kind == "c",
            convention=convention,
            defaulted=tuple(key for key in DEFAULTS if key not in values),
            unused_serving_bs=serving is None and opened.holds("serving_bs"),
            dropped_users=dropped_users,
        )


def _companion(source: ChannelSource, key: str, given: str | ArrayLike) -> Variable:
    if not isinstance(given, str):
        return from_memory(key, given)
    arrays = source.named([given])
    return arrays[0] if len(arrays) == 1 else stacked(arrays)


def _values(source: ChannelSource, request: Request) -> dict[str, Any]:
    given = {key: getattr(request, key) for key in (*DEFAULTS, "max_power_w")}
    absent = [key for key, value in given.items() if value is None]
    stored = source.values([*absent, "user_names"])
    return stored | {key: value for key, value in given.items() if value is not None}


def _fitted(
    arrays: list[Variable], roles: tuple[Role, ...], is_matlab: bool
) -> tuple[Variable, Axes]:
    """The channels as one array, checked against the limits before any of it is read."""
    channels = arrays[0] if len(arrays) == 1 else stacked(arrays)
    if len(arrays) > 1 and "bs" in roles:
        raise InputError(
            printable(f"{channels.name}: several arrays mean one for each BS, so no axis can be bs")
        )
    with naming(channels.name):
        axes = Axes.of(roles, arrays[0].shape, is_matlab)
    if len(arrays) > 1:
        axes = Axes(("bs", *roles), (len(arrays), *axes.shape))
    with naming(f"{channels.name}, read as {axes}"):
        if "cell" in roles and axes.count("cell") != axes.count("bs"):
            raise InputError("there must be as many cells as base stations")
        check_size(axes.count("bs"), axes.user_count, axes.antenna_count)
    return channels, axes


def _gains_db(gains: Variable, axes: Axes) -> Floats:
    with naming(gains.name):
        shape = axes.gain_shape(gains.shape)
    values = gains.read(limits.MAX_ARRAY_BYTES)
    if values.dtype.kind == "c" or np.isnan(values).any() or np.isposinf(values).any():
        raise InputError(f"{printable(gains.name)} must be real decibels, with -inf for no link")
    return values.astype(np.float64).reshape(shape)


def _serving_bs(R: Complexes, axes: Axes, given: Variable | None, from_one: bool) -> ArrayLike:
    if given is not None:
        return from_matlab_numbering(given.read(), len(R)) if from_one else given.read()
    if "cell" in axes.roles:
        return np.arange(axes.user_count) // axes.count("user")
    strongest: Indices = traces(R).argmax(axis=0)
    return strongest


def _problem(
    R: Complexes, serving_bs: ArrayLike, values: dict[str, Any], request: Request
) -> tuple[Problem, list[str]]:
    """With the labels of the users that were dropped."""
    user_count, antennas = R.shape[1:3]
    unreachable = ~R.any(axis=(0, 2, 3))
    if not unreachable.any():
        return Problem(R, serving_bs, **values), []
    if unreachable.all():
        raise InputError("every channel is zero")
    # With stand-in links, any other fault is reported in the numbering that the user knows.
    R[:, unreachable] = np.eye(antennas)
    names = values.get("user_names") or [f"user {user}" for user in range(user_count)]
    whole = Problem(R, serving_bs, **values | {"user_names": names})
    dropped = [whole.user_label(user) for user in np.flatnonzero(unreachable).tolist()]
    if not request.drop_unreachable:
        raise InputError(
            f"no BS has any path to {printable(listed(dropped))}; "
            "--drop-unreachable leaves such users out"
        )
    return whole.with_users(~unreachable), dropped
