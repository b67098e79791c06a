"""Checks on the small arrays of a problem. Each error names the place and the cause."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellbeam import limits
from cellbeam.arrays import Floats, Indices, Mask, from_db
from cellbeam.errors import InputError


def watts_from_dbm(name: str, level_dbm: ArrayLike) -> Floats:
    """`inf` stays `inf`, which for a cap means none."""
    levels_dbm, most = reals(name, level_dbm), limits.MAX_LEVEL_DBM
    require_range(name, np.where(np.isposinf(levels_dbm), 0, levels_dbm).ravel(), -most, most)
    return from_db(levels_dbm - 30)


def targets_db_from_rates(name: str, rate_bps_hz: ArrayLike) -> Floats:
    """The SINR at which `log2(1 + SINR)` is the rate."""
    rates = reals(name, rate_bps_hz)
    require_range(name, rates.ravel(), limits.MIN_RATE_BPS_HZ, limits.MAX_RATE_BPS_HZ)
    return np.asarray(10 * np.log10(np.expm1(rates * np.log(2))))


def from_twin(name: str, value: ArrayLike) -> Floats:
    """A level in dBm as watts, or a rate as an SINR in dB."""
    return (watts_from_dbm if name.endswith("_dbm") else targets_db_from_rates)(name, value)


def either_target_db(sinr_target_db: ArrayLike | None, rate_bps_hz: ArrayLike | None) -> ArrayLike:
    if rate_bps_hz is None:
        if sinr_target_db is None:
            raise InputError("give sinr_target_db or rate_target_bps_hz")
        return sinr_target_db
    if sinr_target_db is not None:
        raise InputError("both sinr_target_db and rate_target_bps_hz are given; keep one")
    return targets_db_from_rates("rate_target_bps_hz", rate_bps_hz)


def from_matlab_numbering(serving_bs: ArrayLike, bs_count: int) -> Floats:
    """Count base stations from 0. A fault is worded as MATLAB would index it."""
    values = reals("serving_bs", serving_bs)
    for user in np.flatnonzero(~np.isin(values, np.arange(1, bs_count + 1))):
        raise InputError(
            f"serving_bs({user + 1}) is {values.flat[user]:g}; a .mat file counts base stations "
            f"from 1, so it must be a whole number from 1 to {bs_count}"
        )
    return values - 1


def numbers(name: str, value: ArrayLike) -> NDArray[np.generic]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is not a rectangular array") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not values of type {array.dtype}")
    return array


def reals(name: str, value: ArrayLike) -> Floats:
    array = numbers(name, value)
    if array.dtype.kind == "c" and np.imag(array).any():
        raise InputError(f"{name} must be real, not complex")
    return np.array(np.real(array), dtype=np.float64)


def chosen_users(value: ArrayLike, count: int) -> Indices:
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


def vector(name: str, value: ArrayLike, count: int, owner: str, *, scalar: bool = True) -> Floats:
    array = reals(name, value)
    if scalar and array.size == 1:
        return np.full(count, array.item())
    if array.size != count or np.squeeze(array).ndim > 1:
        raise InputError(
            f"{name} has shape {list(array.shape)}; it must be "
            f"{'a scalar or ' if scalar else ''}[{count}], one value for each {owner} in R"
        )
    return array.reshape(count)


def require_range(name: str, values: Floats, low: float, high: float) -> None:
    for index in (~((values >= low) & (values <= high))).ravel().nonzero()[0]:
        value = "NaN" if np.isnan(values[index]) else f"{values[index]:g}"
        raise InputError(f"{name}[{index}] is {value}; it must lie between {low:g} and {high:g}")


def checked_serving_bs(value: ArrayLike, bs_count: int, user_count: int) -> Indices:
    values = vector("serving_bs", value, user_count, "user", scalar=False)
    return whole_numbers("serving_bs", values, 0, bs_count - 1)


def checked_allowed_bs(value: ArrayLike | None, bs_count: int, serving_bs: Indices) -> Mask | None:
    if value is None:
        return None
    shape = bs_count, len(serving_bs)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError("allowed_bs is not a rectangular array") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"allowed_bs must hold booleans, not values of type {array.dtype}")
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(
            f"allowed_bs has shape {list(array.shape)}; it must be [M, U] = {list(shape)}"
        )
    array = array.reshape(shape)
    for place in np.argwhere((array != 0) & (array != 1)).tolist():
        raise InputError(f"allowed_bs{place} is {array[tuple(place)]}; it must be 0 or 1")
    allowed: Mask = array != 0
    for user in np.flatnonzero(~allowed[serving_bs, np.arange(len(serving_bs))]):
        raise InputError(
            f"allowed_bs[{serving_bs[user]}, {user}] is false, but that BS serves user {user}"
        )
    return allowed


def checked_targets_db(value: ArrayLike, user_count: int) -> Floats:
    values = vector("sinr_target_db", value, user_count, "user")
    require_range("sinr_target_db", values, -limits.MAX_TARGET_DB, limits.MAX_TARGET_DB)
    return values


def checked_levels(name: str, value: ArrayLike, count: int, owner: str) -> Floats:
    values = vector(name, value, count, owner)
    require_range(name, values, limits.MIN_LEVEL, limits.MAX_LEVEL)
    return values


def checked_caps_w(value: ArrayLike | None, bs_count: int) -> Floats | None:
    if value is None:
        return None
    caps_w = vector("max_power_w", value, bs_count, "BS")
    if (uncapped := caps_w == np.inf).all():
        return None
    checked_levels("max_power_w", np.where(uncapped, 1.0, caps_w), bs_count, "BS")
    return caps_w


def checked_weights(value: ArrayLike | None, user_count: int) -> Floats | None:
    if value is None:
        return None
    weights = vector("rate_weights", value, user_count, "user")
    require_range("rate_weights", weights, 0, limits.MAX_LEVEL)
    return weights


def checked_names(names: Sequence[str] | None, user_count: int) -> tuple[str, ...] | None:
    if names is not None and len(names) != user_count:
        raise InputError(f"user_names has {len(names)} names for {user_count} users")
    return None if names is None else tuple(str(name) for name in names)


def checked_positions(name: str, value: ArrayLike | None, count: int) -> Floats | None:
    if value is None:
        return None
    positions_m = reals(name, value)
    if positions_m.shape != (count, 2) or not np.isfinite(positions_m).all():
        raise InputError(f"{name} must be [{count}, 2] finite numbers: x and y in metres")
    return positions_m


def whole_numbers(name: str, value: ArrayLike, low: int, high: int) -> Indices:
    given = reals(name, value).ravel()
    require_range(name, given, low, high)
    for index in (given != np.rint(given)).nonzero()[0]:
        raise InputError(f"{name}[{index}] is {given[index]:g}; it must be a whole number")
    return given.astype(np.intp)


def checked_antennas(value: ArrayLike, bs_count: int) -> Indices:
    counts = vector("bs_antennas", value, bs_count, "BS")
    return whole_numbers("bs_antennas", counts, 1, limits.MAX_ANTENNAS)


def checked_azimuths(value: ArrayLike | None, bs_count: int) -> Floats | None:
    if value is None:
        return None
    azimuths_deg = vector("bs_azimuths_deg", value, bs_count, "BS")
    if np.isnan(azimuths_deg).all():
        return None
    require_range("bs_azimuths_deg", np.nan_to_num(azimuths_deg), -360, 360)
    return azimuths_deg


def checked_floor_db(value: ArrayLike) -> float:
    floor_db = reals("link_floor_db", value)
    if floor_db.size != 1 or not 0 <= floor_db.item() <= limits.MAX_FLOOR_DB:
        raise InputError(
            f"link_floor_db must be one number from 0 to {limits.MAX_FLOOR_DB:g}: "
            "how far below a user's own link"
        )
    return float(floor_db.item())
