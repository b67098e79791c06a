"""Makes the problem of imported channels: who serves whom, which links stay, who is left out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import channels
from cellbeam import values as checks
from cellbeam.arrays import Floats, Indices, Mask, from_db
from cellbeam.errors import InputError, listed, printable
from cellbeam.importing.correlating import Correlator
from cellbeam.maths.links import Links
from cellbeam.problem import Problem, assembled, derived


def problem_of(
    correlator: Correlator,
    bs_antennas: Indices | None,
    serving_bs: ArrayLike | None,
    values: dict[str, Any],
    drop_unreachable: bool,
) -> tuple[Problem, list[str]]:
    """The problem, and the labels of dropped users. `values` has a problem file's small keys."""
    axes, gains, values = correlator.axes, correlator.gains(), dict(values)
    if serving_bs is None and "cell" in axes.roles:
        serving_bs = np.arange(axes.user_count) // axes.count("user")
    servers = gains.argmax(axis=0) if serving_bs is None else serving_bs
    servers = checks.checked_serving_bs(servers, *gains.shape)
    unreachable = np.asarray(~gains.any(axis=0))
    if unreachable.all():
        raise InputError("every channel is zero")
    if unreachable.any() and not values.get("user_names"):
        values["user_names"] = [f"user {user}" for user in range(axes.user_count)]
    antennas = np.full(len(gains), axes.antenna_count) if bs_antennas is None else bs_antennas
    if (floor_db := values.pop("link_floor_db", None)) is None:
        whole = assembled(_all_links(correlator, antennas, unreachable), servers, **values)
    else:
        floor_db = checks.checked_floor_db(floor_db)
        kept = _above_floor(gains, servers, floor_db)
        links = _some_links(correlator, antennas, unreachable, kept)
        removed = np.count_nonzero(gains[~kept])
        whole = assembled(links, servers, **values)
        whole = derived(whole, link_floor_db=floor_db, removed_links=int(removed), is_array=False)
    dropped = [whole.user_label(user) for user in np.flatnonzero(unreachable).tolist()]
    if dropped and not drop_unreachable:
        raise InputError(
            f"no BS has any path to {printable(listed(dropped))}; "
            "--drop-unreachable leaves such users out"
        )
    return whole.with_users(~unreachable) if dropped else whole, dropped


def _above_floor(gains: Floats, serving_bs: Indices, floor_db: float) -> Mask:
    users = np.arange(len(serving_bs))
    # NaN is kept, so that the check of its matrix names it.
    kept: Mask = ~(gains < gains[serving_bs, users] * from_db(-floor_db)) & (gains != 0)
    kept[serving_bs, users] = True
    return kept


def _matrices(correlator: Correlator, bs: int, size: int, users: Indices, lost: Mask) -> Any:
    """One BS's matrices. Stand-ins for `lost` users keep the numbering in later errors."""
    matrices = correlator.matrices(bs, users)
    matrices[lost[users], :size, :size] = np.eye(size)
    return matrices


def _all_links(correlator: Correlator, antennas: Indices, lost: Mask) -> Links:
    users, size = np.arange(len(lost)), correlator.axes.antenna_count
    R = np.empty((len(antennas), len(users), size, size), dtype=np.complex128)
    for bs, own_size in enumerate(antennas.tolist()):
        R[bs] = _matrices(correlator, bs, own_size, users, lost)
    return channels.links_of_array(R, antennas, copy=False)


def _some_links(correlator: Correlator, antennas: Indices, lost: Mask, kept: Mask) -> Links:
    stations, users = np.nonzero(kept)
    ends = (kept.sum(axis=1) * antennas**2).cumsum()
    channels.check_links(len(users), int(ends[-1]))
    entries = np.empty(ends[-1], dtype=np.complex128)
    for bs, (size, room) in enumerate(zip(antennas, np.split(entries, ends[:-1]), strict=True)):
        matrices = _matrices(correlator, bs, size, np.flatnonzero(kept[bs]), lost)
        room[:] = matrices[:, :size, :size].ravel()
    return channels.links_of_table(antennas, len(lost), stations, users, entries)
