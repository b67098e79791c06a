"""Makes the problem of imported channels: who serves whom, which links stay, who is left out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import channels
from cellbeam import values as checks
from cellbeam.arrays import Complexes, Floats, Indices, Mask, from_db
from cellbeam.errors import InputError, listed, printable
from cellbeam.importing.correlating import Correlator, gains_of, stays_thin
from cellbeam.maths.blocks import ThinBlock
from cellbeam.maths.links import Links
from cellbeam.problem import Problem, assembled, derived


def problem_of(
    correlator: Correlator,
    bs_antennas: Indices | None,
    serving_bs: ArrayLike | None,
    values: dict[str, Any],
    drop_unreachable: bool,
    protected: ArrayLike | None,
) -> tuple[Problem, list[str]]:
    """The problem, and the labels of dropped users. `values` has a problem file's small keys."""
    axes, values = correlator.axes, dict(values)
    is_protected = np.zeros(axes.user_count, dtype=bool)
    if protected is not None:
        receivers = _receivers(protected, axes.user_count, values)
        is_protected[receivers] = True
        values["R_protected"] = _all_matrices(correlator, receivers)
    elif "max_protected_w" in values and "R_protected" not in values:
        raise InputError("max_protected_w needs receivers; name some of the users with --protected")
    # A floor needs the gains ahead of the matrices, so that it never makes those below it.
    floor_db, is_thin = values.pop("link_floor_db", None), stays_thin(axes)
    is_whole = floor_db is None and not is_thin
    R = _all_matrices(correlator, np.arange(axes.user_count)) if is_whole else None
    gains = correlator.gains() if R is None else gains_of(R)
    if serving_bs is None and "cell" in axes.roles:
        serving_bs = np.arange(axes.user_count) // axes.count("user")
    servers = gains.argmax(axis=0) if serving_bs is None else serving_bs
    servers = checks.checked_serving_bs(servers, *gains.shape)
    gains[:, is_protected] = 0
    unserved = np.asarray(~gains.any(axis=0))
    if unserved.all():
        raise InputError("every channel is zero")
    if unserved.any() and not values.get("user_names"):
        values["user_names"] = [f"user {user}" for user in range(axes.user_count)]
    antennas = np.full(len(gains), axes.antenna_count) if bs_antennas is None else bs_antennas
    if R is not None:
        for matrices, size in zip(R, antennas, strict=True):
            _stand_in(matrices, size, unserved)
        links = channels.links_of_array(R, antennas, copy=False)
    else:
        floor_db = None if floor_db is None else checks.checked_floor_db(floor_db)
        kept = _above_floor(gains, servers, np.inf if floor_db is None else floor_db)
        links = (_thin_links if is_thin else _some_links)(correlator, antennas, unserved, kept)
    # Many samples or paths may still add up to a low rank.
    links = links if is_thin or axes.holds_matrices else links.as_factors()
    whole = assembled(links, servers, **values)
    if floor_db is not None:
        removed = np.count_nonzero(gains[~kept])
        whole = derived(whole, link_floor_db=floor_db, removed_links=int(removed), is_array=False)
    unreachable = unserved & ~is_protected
    dropped = [whole.user_label(user) for user in np.flatnonzero(unreachable).tolist()]
    if dropped and not drop_unreachable:
        raise InputError(
            f"no BS has any path to {printable(listed(dropped))}; "
            "--drop-unreachable leaves such users out"
        )
    return whole.with_users(~unserved) if unserved.any() else whole, dropped


def _receivers(protected: ArrayLike, user_count: int, values: dict[str, Any]) -> Indices:
    receivers = checks.whole_numbers("protected", protected, 0, user_count - 1)
    if not 0 < len({*receivers.tolist()}) == len(receivers) < user_count:
        raise InputError("protected must name some of the users, each once, and not all of them")
    if "R_protected" in values:
        raise InputError("both protected and R_protected give the receivers; keep one")
    if "max_protected_w" not in values:
        raise InputError("protected needs max_protected_w, the most that each receiver may hear")
    return receivers


def _above_floor(gains: Floats, serving_bs: Indices, floor_db: float) -> Mask:
    users = np.arange(len(serving_bs))
    # NaN is kept, so that the check of its matrix names it.
    kept: Mask = ~(gains < gains[serving_bs, users] * from_db(-floor_db)) & (gains != 0)
    kept[serving_bs, users] = True
    return kept


def _stand_in(matrices: Complexes, size: int, lost: Mask) -> None:
    """Stand-ins for `lost` users keep the numbering in later errors."""
    matrices[lost, :size, :size] = 1.0


def _all_matrices(correlator: Correlator, users: Indices) -> Complexes:
    axes, size = correlator.axes, correlator.axes.antenna_count
    channels.check_size(axes.count("bs"), len(users), size)
    R = np.empty((axes.count("bs"), len(users), size, size), dtype=np.complex128)
    for bs in range(len(R)):
        R[bs] = correlator.matrices(bs, users)
    return R


def _some_links(correlator: Correlator, antennas: Indices, lost: Mask, kept: Mask) -> Links:
    stations, users = np.nonzero(kept)
    ends = (kept.sum(axis=1) * antennas**2).cumsum()
    channels.check_links(len(users), int(ends[-1]))
    entries = np.empty(ends[-1], dtype=np.complex128)
    for bs, (size, room) in enumerate(zip(antennas, np.split(entries, ends[:-1]), strict=True)):
        matrices = correlator.matrices(bs, np.flatnonzero(kept[bs]))
        _stand_in(matrices, size, lost[kept[bs]])
        room[:] = matrices[:, :size, :size].ravel()
    return channels.links_of_table(antennas, len(lost), stations, users, entries)


def _thin_links(correlator: Correlator, antennas: Indices, lost: Mask, kept: Mask) -> Links:
    counts, rank, blocks = kept.sum(axis=1).tolist(), correlator.axes.term_count, {}
    channels.check_factors([(c, rank, n) for c, n in zip(counts, antennas.tolist(), strict=True)])
    for bs in np.flatnonzero(counts).tolist():
        users = np.flatnonzero(kept[bs])
        columns = np.ascontiguousarray(correlator.factor_columns(bs, users)[:, :, : antennas[bs]])
        columns[lost[users]] = 1.0  # as in `_stand_in`
        blocks[bs] = ThinBlock(users, columns)
    return channels.links_of_factors(antennas, len(lost), blocks, "R")
