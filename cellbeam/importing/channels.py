"""Turns channels in any layout into a problem."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import constraints, limits
from cellbeam.arrays import Floats
from cellbeam.channels import check_counts, check_size
from cellbeam.errors import InputError, printable
from cellbeam.files.validation import naming
from cellbeam.files.variables import Variable
from cellbeam.importing.assembling import problem_of
from cellbeam.importing.axes import Axes, Role, parse_roles
from cellbeam.importing.choosing import is_octaves_own, stacked
from cellbeam.importing.correlating import Correlator, JointCorrelator, stays_thin
from cellbeam.importing.doubts import pair_or_batch, reading_doubts, reversed_in_octave
from cellbeam.importing.joining import Joined, joined
from cellbeam.importing.joint import joint_antennas, joint_values
from cellbeam.importing.presets import Preset, find_convention, find_preset
from cellbeam.importing.sources import ChannelSource, Source, from_memory, open_source
from cellbeam.problem import Problem
from cellbeam.values import either_target_db, from_matlab_numbering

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
    link_floor_db: float | None = None
    drop_unreachable: bool = False
    protected: ArrayLike | None = None
    joint: bool = False
    limit_arrays: Mapping[str, ArrayLike | None] = field(default_factory=dict)

    @classmethod
    def of(cls, **options: Any) -> "Request":
        if (rates := options.pop("rate_target_bps_hz", None)) is not None:
            options["sinr_target_db"] = either_target_db(options.get("sinr_target_db"), rates)
        arrays = {key: options.pop(key) for key in constraints.KEYS if key in options}
        return cls(**options, limit_arrays=arrays)


@dataclass(frozen=True, kw_only=True)
class Imported:
    """A problem, and how it was read."""

    problem: Problem
    channels_name: str
    gain_name: str | None
    axes: Axes
    convention: str
    defaulted: tuple[str, ...]  # keys of DEFAULTS
    unused_serving_bs: bool
    dropped_users: list[str]
    doubts: list[str]
    is_joint: bool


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
    link_floor_db: float | None = None,
    drop_unreachable: bool = False,
    protected: ArrayLike | None = None,
    joint: bool = False,
    rate_target_bps_hz: ArrayLike | None = None,
    **limit_arrays: ArrayLike | None,
) -> Problem:
    """The problem for channel samples or correlation matrices in any layout.

    Args:
        source: an array, an `.npy`, `.npz`, `.mat` or `.h5` file, or a list with one for each BS.
        axes: the role of each axis: `bs`, `cell`, `user`, `ant`, `sample` (averaged), `path`
            (summed in power, as if the paths faded independently, which ray-traced ones do not),
            `reim` (real and imaginary parts), or an index to pick. Two `ant` axes mean
            correlation matrices.
        preset: such as `textbook`, `sionna` or `quadriga`, in place of `axes` and `convention`.
        convention: `hHx` if a user receives `hᴴx`, or `Hx` if it receives `Hx`.
        var: the variable in the file, or one for each BS. `*` matches any text.
        gain_db: each link's gain, if it is kept apart, as an array or a variable's name. Its axes
            are the source's `bs`, `cell` and `user` axes in their order, such as `[M, U]`.
        serving_bs: `[U]`, or a variable's name. By default the cell's BS, or else the strongest.
        sinr_target_db, noise_w: a scalar or `[U]`. By default the file's, or else −10 and 1e-12.
        max_power_w: a scalar or `[M]`. By default the file's, or else no cap.
        rate_target_bps_hz: a scalar or `[U]`, in place of `sinr_target_db`.
        link_floor_db: leave out the links that are more than this far below a user's own.
        drop_unreachable: leave out users with no path from any BS, rather than refuse them.
        protected: `[Q]`, the numbers of those users, from 0, that are protected receivers instead.
        joint: make one transmitter of all BSs. Each becomes a group, capped by `max_power_w`.
        limit_arrays: `Problem`'s other limits, such as `max_antenna_power_w` and
            `max_protected_w`. By default the file's.

    Returns a `Problem`, or raises `InputError`. Logs a warning if the array looks misread.

    >>> import numpy as np
    >>> import cellbeam
    >>> H = np.full((2, 3, 4, 10), 1e-5)  # 2 BSs, 3 users, 4 antennas, 10 samples
    >>> cellbeam.import_channels(H, "bs,user,ant,sample", convention="Hx", noise_w=1e-12)
    <Problem: 2 base stations, 3 users, 4 antennas>
    """
    request = Request.of(
        axes=axes,
        preset=preset,
        convention=convention,
        var=var,
        gain_db=gain_db,
        serving_bs=serving_bs,
        sinr_target_db=sinr_target_db,
        rate_target_bps_hz=rate_target_bps_hz,
        noise_w=noise_w,
        max_power_w=max_power_w,
        link_floor_db=link_floor_db,
        drop_unreachable=drop_unreachable,
        protected=protected,
        joint=joint,
        **limit_arrays,
    )
    for imported in _logged(run_import(source, request)):
        if "draw" in imported.axes.roles:
            raise InputError("axes: a draw axis gives many problems, which import_draws returns")
    return imported.problem


def import_draws(source: Source, axes: str | Sequence[str | int], **options: Any) -> list[Problem]:
    """One problem for each index of the axis named `draw`, as `testbed.sweep` takes them.

    The arguments are those of `import_channels`. `serving_bs` may also be `[draws, U]`.

    >>> import numpy as np
    >>> import cellbeam
    >>> H = np.full((5, 2, 3, 4), 1e-5)  # 5 draws, 2 BSs, 3 users, 4 antennas
    >>> len(cellbeam.import_draws(H, "draw,bs,user,ant", convention="Hx"))
    5
    """
    request = Request.of(axes=axes, **options)
    return [each.problem for each in _logged(run_import(source, request))]


def _logged(draws: Iterator[Imported]) -> Iterator[Imported]:
    for draw, imported in enumerate(draws):
        for doubt in () if draw else imported.doubts:
            logging.getLogger("cellbeam").warning("check the import: %s", printable(doubt))
        yield imported


def run_import(source: Source, request: Request) -> Iterator[Imported]:
    """Each draw in turn. Without a `draw` axis there is one."""
    preset = find_preset(request.preset)
    if request.axes is None and not preset.layouts:
        raise InputError("name the array's axes, or a preset")
    with naming("axes"):
        roles = parse_roles(preset.layouts[-1].axes if request.axes is None else request.axes)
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
        given = _values(opened, request)
        values = DEFAULTS | given
        opened.warn_of_unread_limits({*others, *(array.name for array in arrays)})

        with naming(opened.files[0].path) if len(opened.files) == 1 else nullcontext():
            doubts: list[str] = []
            if request.axes is None:
                roles, doubts = _presets_roles(preset, arrays, opened)
            if opened.is_octave_hdf5 and not (names or preset.var or opened.cell_shape(arrays)):
                doubts += reversed_in_octave(arrays[0], roles)
            try:
                whole = _fitted(arrays, roles, opened, "link_floor_db" in values)
            except InputError as error:
                raise InputError("; ".join([str(error), *map(printable, doubts)])) from None
            channels, axes, bs_antennas, _ = whole
            if request.joint:
                joined_antennas, bs_antennas = joint_antennas(whole), None
                values = joint_values(values | {"serving_bs": serving}, joined_antennas)
                del values["serving_bs"]
            if opened.is_matlab and is_octaves_own(arrays[0].name):
                _refuse_transposed(arrays[0].name, axes, convention)
            gains_db = None if gains is None else _gains_db(gains, axes.picking("draw", 0))
            from_one = opened.is_matlab and isinstance(serving, str) and not is_octaves_own(serving)
            serving_bs = None if servers is None else _serving_bs(servers, axes, from_one)
            array = channels.read(limits.MAX_ARRAY_BYTES)
            doubts += reading_doubts(array, axes, opened.is_plain_hdf5, len(roles))
            for draw in range(axes.count("draw")):
                correlator = Correlator(array, axes.picking("draw", draw), gains_db, convention)
                if request.joint:
                    correlator = JointCorrelator(correlator, joined_antennas)
                with naming(f"draw {draw}") if "draw" in roles else nullcontext():
                    problem, dropped_users = problem_of(
                        correlator,
                        bs_antennas,
                        None if serving_bs is None else serving_bs[draw],
                        values,
                        request.drop_unreachable,
                        request.protected,
                    )
                yield Imported(
                    problem=problem,
                    channels_name=channels.name,
                    gain_name=gains.name if gains else None,
                    axes=axes,
                    convention=convention,
                    defaulted=tuple(key for key in DEFAULTS if key not in given),
                    unused_serving_bs=not (servers or request.joint) and opened.holds("serving_bs"),
                    dropped_users=dropped_users,
                    doubts=doubts,
                    is_joint=request.joint,
                )


def _companion(source: ChannelSource, key: str, given: str | ArrayLike) -> Variable:
    if not isinstance(given, str):
        return from_memory(key, given)
    arrays = source.named([given])
    return arrays[0] if len(arrays) == 1 else stacked(arrays)


def _values(source: ChannelSource, request: Request) -> dict[str, Any]:
    given = {key: getattr(request, key) for key in (*DEFAULTS, "max_power_w", "link_floor_db")}
    given |= dict.fromkeys(constraints.KEYS) | dict(request.limit_arrays)
    absent = [key for key, value in given.items() if value is None]
    stored = source.values([*absent, "user_names"])
    return stored | {key: value for key, value in given.items() if value is not None}


def _presets_roles(
    preset: Preset, arrays: list[Variable], source: ChannelSource
) -> tuple[tuple[Role, ...], list[str]]:
    """With any doubt of them. If no layout fits, the error that follows names the last."""
    largest = max(arrays, key=lambda array: len(array.shape))
    fitting = preset.layouts_for(largest, bool(source.cell_shape(arrays)), source.is_matlab)
    layout, *rivals = fitting or preset.layouts[-1:]
    roles = parse_roles(layout.axes)
    return roles, [pair_or_batch(rival) for rival in rivals if "reim" in roles]


def _fitted(
    arrays: list[Variable], roles: tuple[Role, ...], source: ChannelSource, has_floor: bool
) -> Joined:
    """The channels as one array, checked against the limits before any of it is read."""
    channels, axes, *_ = whole = joined(arrays, source.cell_shape(arrays), roles, source.is_matlab)
    with naming(f"{channels.name}, read as {axes}"):
        if "cell" in roles and axes.count("cell") != axes.count("bs"):
            raise InputError("there must be as many cells as base stations")
        if "reim" in roles and channels.dtype.kind == "c":
            raise InputError("is complex already, so no axis can be reim")
        check = check_counts if has_floor or stays_thin(axes) else check_size
        check(axes.count("bs"), axes.user_count, axes.antenna_count)
    return whole


def _refuse_transposed(name: str, axes: Axes, convention: str) -> None:
    if axes.holds_matrices and convention == "hHx":
        raise InputError(
            printable(
                f"{name} holds each matrix transposed, which would mirror every beam; name "
                f"{name.rpartition('/')[0]} instead, with its axes in the order of size()"
            )
        )


def _gains_db(gains: Variable, axes: Axes) -> Floats:
    with naming(gains.name):
        shape = axes.gain_shape(gains.shape)
    values = gains.read(limits.MAX_ARRAY_BYTES)
    if values.dtype.kind == "c" or np.isnan(values).any() or np.isposinf(values).any():
        raise InputError(f"{printable(gains.name)} must be real decibels, with -inf for no link")
    return values.astype(np.float64).reshape(shape)


def _serving_bs(given: Variable, axes: Axes, from_one: bool) -> Sequence[ArrayLike]:
    """Each user's BS from 0, once for each draw."""
    numbers = from_matlab_numbering(given.read(), axes.count("bs")) if from_one else given.read()
    if "draw" in axes.roles and given.shape == (axes.count("draw"), axes.user_count):
        return list(numbers)
    return [numbers] * axes.count("draw")
