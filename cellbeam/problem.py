"""The problem: channels, who serves whom, targets and noise."""

from collections.abc import Sequence
from numbers import Integral
from typing import Final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellbeam import limits
from cellbeam.arrays import Complexes, Floats, Indices, from_db, traces
from cellbeam.errors import InputError
from cellbeam.maths.correlation import MatrixError, cleaned

DBM_KEYS = {"noise_dbm": "noise_w", "max_power_dbm": "max_power_w"}  # what files may give instead


class Problem:
    """A validated network of M base stations with N antennas each, and U users.

    Args:
        R: `[M, U, N, N]`. `R[m, u] = E[h hᴴ]` from BS `m` to user `u`; all zero means no link.
        serving_bs: `[U]`, counted from 0.
        sinr_target_db: a scalar or `[U]`.
        noise_w: a scalar or `[U]`.
        max_power_w: a cap for each BS, a scalar or `[M]`; `inf` or None means no cap.
        user_names: `[U]`, for display.
        bs_positions_m, user_positions_m: `[M, 2]` and `[U, 2]`, for display.

    The arrays are copied and made read-only. Raises InputError, naming the place and the cause.
    """

    def __init__(
        self,
        R: ArrayLike,
        serving_bs: ArrayLike,
        sinr_target_db: ArrayLike,
        noise_w: ArrayLike,
        max_power_w: ArrayLike | None = None,
        *,
        user_names: Sequence[str] | None = None,
        bs_positions_m: ArrayLike | None = None,
        user_positions_m: ArrayLike | None = None,
    ) -> None:
        self.R: Final[Complexes] = _correlations(R)
        bs_count, user_count = self.R.shape[:2]
        self.serving_bs: Final[Indices] = _serving_bs(serving_bs, bs_count, user_count)
        self.sinr_target_db: Final[Floats] = _targets_db(sinr_target_db, user_count)
        self.noise_w: Final[Floats] = _levels("noise_w", noise_w, user_count, "user")
        self.max_power_w: Final[Floats | None] = _caps_w(max_power_w, bs_count)
        self.user_names: Final[tuple[str, ...] | None] = _names(user_names, user_count)
        self.bs_positions_m: Final = _positions("bs_positions_m", bs_positions_m, bs_count)
        self.user_positions_m: Final = _positions("user_positions_m", user_positions_m, user_count)
        self._require_own_links()
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, object]) -> None:
        """Every problem passes through here, copied or unpickled ones too."""
        vars(self).update(state)
        for array in state.values():
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @property
    def bs_count(self) -> int:
        return int(self.R.shape[0])

    @property
    def user_count(self) -> int:
        return int(self.R.shape[1])

    @property
    def antenna_count(self) -> int:
        return int(self.R.shape[2])

    @property
    def sinr_target(self) -> Floats:
        """The targets as plain ratios."""
        return from_db(self.sinr_target_db)

    def user_label(self, user: int) -> str:
        """The user's name, or else its number. A negative number counts from the end."""
        count = self.user_count
        if isinstance(user, bool) or not isinstance(user, Integral) or not -count <= user < count:
            raise InputError(f"user is {user!r}; it must be a whole number from 0 to {count - 1}")
        return self.user_names[user] if self.user_names else str(user % count)

    def with_targets(self, sinr_target_db: ArrayLike) -> "Problem":
        """The same network with other targets."""
        return derived(self, sinr_target_db=_targets_db(sinr_target_db, self.user_count))

    def with_users(self, users: ArrayLike) -> "Problem":
        """The same network with only these users.

        `users` is a mask `[U]` of booleans, such as `Result.admitted`, or their numbers in the
        order wanted. As in numpy, a negative number counts from the end, and a repeated one
        gives two users with the same channels.
        """
        chosen = _chosen_users(users, self.user_count)
        names, positions_m = self.user_names, self.user_positions_m
        return derived(
            self,
            R=np.take(self.R, chosen, axis=1),
            serving_bs=self.serving_bs[chosen],
            sinr_target_db=self.sinr_target_db[chosen],
            noise_w=self.noise_w[chosen],
            user_names=names and tuple(names[user] for user in chosen),
            user_positions_m=None if positions_m is None else positions_m[chosen],
        )

    def __repr__(self) -> str:
        return (
            f"<Problem: {self.bs_count} base stations, {self.user_count} users, "
            f"{self.antenna_count} antennas>"
        )

    def _require_own_links(self) -> None:
        own_gains = traces(self.R)[self.serving_bs, np.arange(self.user_count)]
        for user in np.flatnonzero(own_gains < limits.MIN_LEVEL):
            bs = self.serving_bs[user]
            state = "all zero" if own_gains[user] == 0 else f"below {limits.MIN_LEVEL:g}"
            raise InputError(
                f"user {user} has no link to its serving BS {bs}: R[{bs}, {user}] is {state}"
            )


def derived(problem: Problem, **changes: object) -> Problem:
    """`problem` with other attributes, which it takes over unchecked. For Cellbeam's own use."""
    assert changes.keys() <= vars(problem).keys()
    changed = Problem.__new__(Problem)
    changed.__setstate__(vars(problem) | changes)
    return changed


def outline(
    bs_count: int,
    antennas: int,
    serving_bs: ArrayLike,
    sinr_target_db: ArrayLike,
    noise_w: ArrayLike,
    user_names: Sequence[str] | None = None,
) -> Problem:
    """A network whose channels are not known: `R` is all zero. For Cellbeam's own use."""
    count, blank = np.size(serving_bs), Problem.__new__(Problem)
    known = {
        "R": np.broadcast_to(np.complex128(0), (bs_count, count, antennas, antennas)),
        "serving_bs": _serving_bs(serving_bs, bs_count, count),
        "sinr_target_db": _targets_db(sinr_target_db, count),
        "noise_w": _levels("noise_w", noise_w, count, "user"),
        "user_names": user_names and tuple(user_names),
    }
    blank.__setstate__(known | dict.fromkeys(("max_power_w", "bs_positions_m", "user_positions_m")))
    return blank


def check_shape(shape: Sequence[int]) -> None:
    """Refuse an `R` of this shape, if it is not a network's or is past the limits."""
    if len(shape) != 4 or shape[2] != shape[3]:
        raise InputError(
            f"R has shape {list(shape)}; it must be [M, U, N, N]: base stations, users, antennas, "
            "antennas (cellbeam import reads other layouts)"
        )
    check_size(*shape[:3])


def check_size(bs_count: int, user_count: int, antenna_count: int) -> None:
    """Refuse a network past the limits. Call it before allocating one."""
    for count, most, what in (
        (bs_count, limits.MAX_BASE_STATIONS, "base stations"),
        (user_count, limits.MAX_USERS, "users"),
        (antenna_count, limits.MAX_ANTENNAS, "antennas"),
    ):
        if not 1 <= count <= most:
            raise InputError(f"the network has {count} {what}; it needs 1 to {most}")
    size_bytes = 16 * bs_count * user_count * antenna_count**2
    if size_bytes > limits.MAX_ARRAY_BYTES:
        raise InputError(
            f"R would take {size_bytes / 1024**3:.1f} GiB; "
            f"the limit is {limits.MAX_ARRAY_BYTES / 1024**3:g} GiB"
        )


def watts_from_dbm(name: str, level_dbm: ArrayLike) -> Floats:
    """`inf` stays `inf`, which for a cap means none."""
    levels_dbm, most = _reals(name, level_dbm), limits.MAX_LEVEL_DBM
    _require_range(name, np.where(np.isposinf(levels_dbm), 0, levels_dbm).ravel(), -most, most)
    return from_db(levels_dbm - 30)


def from_matlab_numbering(serving_bs: ArrayLike, bs_count: int) -> Floats:
    """Count base stations from 0. A fault is worded as MATLAB would index it."""
    values = _reals("serving_bs", serving_bs)
    for user in np.flatnonzero(~np.isin(values, np.arange(1, bs_count + 1))):
        raise InputError(
            f"serving_bs({user + 1}) is {values.flat[user]:g}; a .mat file counts base stations "
            f"from 1, so it must be a whole number from 1 to {bs_count}"
        )
    return values - 1


def _numbers(name: str, value: ArrayLike) -> NDArray[np.generic]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is not a rectangular array") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not values of type {array.dtype}")
    return array


def _reals(name: str, value: ArrayLike) -> Floats:
    array = _numbers(name, value)
    if np.any(np.imag(array)):
        raise InputError(f"{name} must be real, not complex")
    return np.array(np.real(array), dtype=np.float64)


def _chosen_users(value: ArrayLike, count: int) -> Indices:
    try:
        users = np.asarray(value)
    except ValueError:
        raise InputError("users is not a rectangular array") from None
    if users.ndim != 1:
        raise InputError(
            f"users has shape {list(users.shape)}; it must be a list, or a mask [{count}]"
        )
    if users.dtype.kind == "b":
        if len(users) != count:
            raise InputError(f"users is a mask of {len(users)}, but there are {count} users")
        users = np.flatnonzero(users)
    if not users.size:
        raise InputError("users chooses nobody; a problem needs at least one user")
    if users.dtype.kind not in "iu":
        raise InputError(f"users must hold integers or booleans, not values of type {users.dtype}")
    for place in np.flatnonzero((users >= count) | (users < -count)):
        raise InputError(f"users[{place}] is {users[place]}; they are numbered 0 to {count - 1}")
    return users.astype(np.intp)


def _correlations(value: ArrayLike) -> Complexes:
    given = _numbers("R", value)
    check_shape(given.shape)
    correlations = np.empty(given.shape, dtype=np.complex128)
    for bs, matrices in enumerate(given):
        try:
            correlations[bs] = cleaned(matrices.astype(np.complex128))
        except MatrixError as error:
            raise InputError(
                f"R[{bs}, {error.index}] (BS {bs} to user {error.index}) {error}"
            ) from None
    return correlations


def _vector(name: str, value: ArrayLike, count: int, owner: str, *, scalar: bool = True) -> Floats:
    array = _reals(name, value)
    if scalar and array.size == 1:
        return np.full(count, array.item())
    if array.size != count or np.squeeze(array).ndim > 1:
        raise InputError(
            f"{name} has shape {list(array.shape)}; it must be "
            f"{'a scalar or ' if scalar else ''}[{count}], one value for each {owner} in R"
        )
    return array.reshape(count)


def _require_range(name: str, values: Floats, low: float, high: float) -> None:
    for index in np.flatnonzero(~((values >= low) & (values <= high))):
        value = "NaN" if np.isnan(values[index]) else f"{values[index]:g}"
        raise InputError(f"{name}[{index}] is {value}; it must lie between {low:g} and {high:g}")


def _serving_bs(value: ArrayLike, bs_count: int, user_count: int) -> Indices:
    values = _vector("serving_bs", value, user_count, "user", scalar=False)
    _require_range("serving_bs", values, 0, bs_count - 1)
    for user in np.flatnonzero(values != np.round(values)):
        raise InputError(f"serving_bs[{user}] is {values[user]:g}; it must be a whole number")
    return values.astype(np.intp)


def _targets_db(value: ArrayLike, user_count: int) -> Floats:
    values = _vector("sinr_target_db", value, user_count, "user")
    _require_range("sinr_target_db", values, -limits.MAX_TARGET_DB, limits.MAX_TARGET_DB)
    return values


def _levels(name: str, value: ArrayLike, count: int, owner: str) -> Floats:
    values = _vector(name, value, count, owner)
    _require_range(name, values, limits.MIN_LEVEL, limits.MAX_LEVEL)
    return values


def _caps_w(value: ArrayLike | None, bs_count: int) -> Floats | None:
    if value is None:
        return None
    caps_w = _vector("max_power_w", value, bs_count, "BS")
    uncapped = np.isposinf(caps_w)
    _levels("max_power_w", np.where(uncapped, 1.0, caps_w), bs_count, "BS")
    return None if uncapped.all() else caps_w


def _names(names: Sequence[str] | None, user_count: int) -> tuple[str, ...] | None:
    if names is not None and len(names) != user_count:
        raise InputError(f"user_names has {len(names)} names for {user_count} users")
    return None if names is None else tuple(str(name) for name in names)


def _positions(name: str, value: ArrayLike | None, count: int) -> Floats | None:
    if value is None:
        return None
    positions_m = _reals(name, value)
    if positions_m.shape != (count, 2) or not np.isfinite(positions_m).all():
        raise InputError(f"{name} must be [{count}, 2] finite numbers: x and y in metres")
    return positions_m
