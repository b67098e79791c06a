"""Checks on a problem's channels, in each form that they may be given, and their limits."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellbeam import limits, values
from cellbeam.arrays import Complexes, Indices
from cellbeam.errors import InputError, printable
from cellbeam.maths.blocks import Block, ThinBlock
from cellbeam.maths.correlation import MatrixError, clean
from cellbeam.maths.gains import cells
from cellbeam.maths.links import Links, factors_pay


def check_shape(shape: Sequence[int]) -> None:
    """Refuse an `R` of this shape, if it is not a network's or is past the limits."""
    if len(shape) != 4 or shape[2] != shape[3]:
        raise InputError(
            f"R has shape {list(shape)}; it must be [M, U, N, N]: base stations, users, antennas, "
            "antennas (cellbeam import reads other layouts)"
        )
    check_size(*shape[:3])


def check_size(bs_count: int, user_count: int, antenna_count: int) -> None:
    """Refuse a network past the limits, if every link exists. Call it before allocating one."""
    check_counts(bs_count, user_count, antenna_count)
    check_links(bs_count * user_count, bs_count * user_count * antenna_count**2)


def check_counts(bs_count: int, user_count: int, antenna_count: int) -> None:
    for count, most, what in (
        (bs_count, limits.MAX_POSITIONS, "base stations"),
        (user_count, limits.MAX_POSITIONS, "users"),
        (antenna_count, limits.MAX_ANTENNAS, "antennas"),
    ):
        if not 1 <= count <= most:
            raise InputError(f"the network has {count} {what}; it needs 1 to {most}")


def check_links(link_count: int, entry_count: int, *, so_far: bool = False) -> None:
    if 16 * entry_count > limits.MAX_ARRAY_BYTES:
        raise InputError(
            f"{'the first ' if so_far else ''}{link_count:,} links of R would take "
            f"{16 * entry_count / 1024**3:.1f} GiB; the limit is "
            f"{limits.MAX_ARRAY_BYTES / 1024**3:g} GiB. A link floor (link_floor_db) "
            "leaves out those that are that far below a user's own"
        )


def check_table(what: str, entry_count: int) -> None:
    """Refuse a table of real numbers that is past the limits."""
    if 8 * entry_count > limits.MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} would take {8 * entry_count / 1024**3:.1f} GiB; the limit is "
            f"{limits.MAX_ARRAY_BYTES / 1024**3:g} GiB"
        )


def check_couplings(links: Links, serving_bs: Indices) -> None:
    """The solver holds the gain from each beam to each user that hears it, several times over."""
    if 32 * len(serving_bs) ** 2 > limits.MAX_ARRAY_BYTES:
        served = np.bincount(serving_bs, minlength=len(links.antennas))
        pairs = sum(int(served[bs]) * len(block.users) for bs, block in links.blocks.items())
        check_table(f"the gains of {pairs:,} pairs of a beam and a user that hears it", 4 * pairs)


def links_of_array(value: ArrayLike, antennas: ArrayLike | None, *, copy: bool = True) -> Links:
    """`antennas` says how much of each BS's matrices is not padding."""
    given = values.numbers("R", value)
    check_shape(given.shape)
    stack = np.array(given, dtype=np.complex128, order="C", copy=copy or None)
    users = np.arange(stack.shape[1])
    if antennas is not None:
        sizes = values.checked_antennas(antennas, len(stack))
        if (sizes != stack.shape[-1]).any():
            blocks = {bs: Block(users, matrices) for bs, matrices in enumerate(stack)}
            return _checked(sizes, len(users), blocks)
    _clean(0, users, stack.reshape(-1, *stack.shape[2:]))
    return Links.of_stack(stack)


def links_of_mapping(
    given: Mapping[tuple[int, int], ArrayLike],
    user_count: int,
    antennas: ArrayLike | None,
    least: int,
) -> Links:
    """There are `least` BSs or more. Unless told, one with no link is like the smallest."""
    if not isinstance(given, Mapping):
        raise InputError("links must be a mapping from (bs, user) to a matrix")
    by_bs, sizes = _by_bs("links", given, _matrix, user_count, antennas, least)
    check_links(len(given), sum(matrix.size for own in by_bs.values() for matrix in own.values()))
    blocks = {
        bs: Block(np.array([*own]), np.array([*own.values()], complex)) for bs, own in by_bs.items()
    }
    return _checked(sizes, user_count, blocks)


def links_of_channels(
    given: ArrayLike | Mapping[tuple[int, int], ArrayLike],
    user_count: int,
    antennas: ArrayLike | None,
    least: int,
) -> Links:
    """Vectors or factors: an array `[M, U, N]` or `[M, U, N, r]`, or a mapping of links."""
    if isinstance(given, Mapping):
        by_bs, sizes = _by_bs("channels", given, _factor, user_count, antennas, least)
        shapes = {
            bs: (len(own), max(f.shape[1] for f in own.values()), len(next(iter(own.values()))))
            for bs, own in by_bs.items()
        }
        check_factors([*shapes.values()])
        blocks = {}
        for bs, own in by_bs.items():
            blocks[bs] = ThinBlock(np.array([*own]), np.zeros(shapes[bs], np.complex128))
            for columns, factor in zip(blocks[bs].entries, own.values(), strict=True):
                columns[: factor.shape[1]] = factor.T
        return links_of_factors(sizes, user_count, blocks, "channels")
    array = values.numbers("channels", given)
    if array.ndim not in (3, 4) or not array.size:
        raise InputError(
            f"channels has shape {list(array.shape)}; it must be [M, U, N] or [M, U, N, r]: "
            "base stations, users, antennas, and any columns of a factor"
        )
    bs_count, user_count, size = array.shape[:3]
    columns = array.reshape(bs_count, user_count, size, -1).swapaxes(2, 3)
    check_counts(bs_count, user_count, size)
    check_factors([(bs_count * user_count, columns.shape[2], size)])
    sizes = np.full(bs_count, size)
    if antennas is not None:
        sizes = values.checked_antennas(antennas, bs_count)
    users = np.arange(user_count)
    blocks = {
        bs: ThinBlock(users, np.array(own, np.complex128, order="C"))
        for bs, own in enumerate(columns)
    }
    return links_of_factors(sizes, user_count, blocks, "channels")


def check_factors(shapes: Sequence[tuple[int, int, int]]) -> None:
    """Refuse blocks of factors `(C, r, N)` if the form that would hold them is past the limits."""
    whole, thin = sum(c * n * n for c, _, n in shapes), sum(c * r * n for c, r, n in shapes)
    is_thin = factors_pay(max((n for *_, n in shapes), default=1), whole, thin)
    check_links(sum(c for c, *_ in shapes), thin if is_thin else max(whole, thin))


def links_of_factors(
    antennas: Indices, user_count: int, blocks: dict[int, ThinBlock], name: str
) -> Links:
    """The blocks are taken over. Errors call a factor `name[bs, user]`."""
    for bs, block in blocks.items():
        users, entries = block.users, block.entries
        if (size := antennas[bs]) > entries.shape[2]:
            raise InputError(
                f"bs_antennas[{bs}] is {size}, but its channels are for {entries.shape[2]}"
            )
        with np.errstate(all="ignore"):
            gains = block.traces()
            if not gains.max(initial=0.0) <= limits.MAX_LEVEL:
                _refuse_vast(f"{name}[{bs}, {{}}]", block)
        if size < entries.shape[2]:
            for user in users[entries[:, :, size:].any(axis=(1, 2))]:
                raise InputError(
                    f"{name}[{bs}, {user}] is not zero beyond the {size} antennas of BS {bs}"
                )
        kept = gains > 0
        used = entries.any(axis=(0, 2)) if entries.shape[1] > 1 else np.ones(1, dtype=bool)
        if size < entries.shape[2] or not (kept.all() and used.all()):
            blocks[bs] = ThinBlock(users[kept], entries[:, :, :size][np.ix_(kept, used)])
    return Links.of_factors(antennas, user_count, blocks)


def _refuse_vast(place: str, block: ThinBlock) -> None:
    by_antenna = (np.abs(block.entries) ** 2).sum(axis=1).max(axis=1)
    for slot in np.flatnonzero(~(by_antenna <= limits.MAX_LEVEL)):
        cause = f"has a gain that is infinite or above {limits.MAX_LEVEL:g}"
        cause = "contains NaN" if np.isnan(block.entries[slot]).any() else cause
        raise InputError(f"{place.format(block.users[slot])} {cause}")


def _matrix(place: str, array: Any) -> Any:
    matrix = array.reshape(1, 1) if array.size == 1 else array
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
        raise InputError(f"{place} has shape {list(matrix.shape)}; it must be [N, N]")
    return matrix


def _factor(place: str, array: Any) -> Any:
    if array.ndim > 2 or not array.size:
        raise InputError(f"{place} has shape {list(array.shape)}; it must be [N] or [N, r]")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _by_bs(
    name: str,
    given: Mapping[tuple[int, int], ArrayLike],
    shaped: Callable[[str, Any], Any],
    user_count: int,
    antennas: ArrayLike | None,
    least: int,
) -> tuple[dict[int, dict[int, Any]], Indices]:
    """A mapping's arrays by BS and then by user, in order, and each BS's antennas."""
    by_bs: dict[int, dict[int, Any]] = {}
    for key, value in given.items():
        place = printable(f"{name}[{key!r}]")
        is_pair = isinstance(key, tuple) and len(key) == 2
        if not is_pair or any(isinstance(n, bool) or not isinstance(n, Integral) for n in key):
            raise InputError(f"{place}: each key must be (bs, user), two whole numbers")
        bs, user = map(int, key)
        if not (0 <= bs < limits.MAX_POSITIONS and 0 <= user < user_count):
            raise InputError(
                f"{place}: base stations count from 0 to {limits.MAX_POSITIONS - 1}, "
                f"and serving_bs has users 0 to {user_count - 1}"
            )
        array = shaped(place, values.numbers(place, value))
        first, model = next(iter(by_bs.setdefault(bs, {}).items()), (user, array))
        if len(model) != len(array):
            raise InputError(
                f"{place} has {len(array)} antennas, but {name}[({bs}, {first})] has {len(model)}"
            )
        by_bs[bs][user] = array
    found = {bs: len(next(iter(arrays.values()))) for bs, arrays in by_bs.items()}
    bs_count, smallest = max(least, max(by_bs, default=0) + 1), min(found.values(), default=1)
    check_counts(bs_count, user_count, max(found.values(), default=1))
    sizes = np.array([found.get(bs, smallest) for bs in range(bs_count)])
    if antennas is not None:
        sizes = values.checked_antennas(antennas, bs_count)
    return {bs: dict(sorted(own.items())) for bs, own in by_bs.items()}, sizes


def links_of_table(
    antennas: Indices, user_count: int, stations: Indices, users: Indices, entries: Complexes
) -> Links:
    """`entries` is `[L, N, N]`, or each matrix's rows end to end. It is taken over."""
    _check_pairs(stations, users)
    sizes = antennas[stations]
    if entries.ndim == 3 and len(entries) == len(users) and entries.shape[1] == entries.shape[2]:
        sizes = np.full(len(users), entries.shape[1])
    elif entries.shape != (total := int((sizes**2).sum()),):
        raise InputError(
            f"link_R has shape {list(entries.shape)}; it must be [{len(users)}, N, N], "
            f"one matrix for each link, or [{total}], with their rows end to end"
        )
    entries = np.ascontiguousarray(entries, dtype=np.complex128).reshape(-1)
    starts, blocks = np.concatenate([[0], (sizes**2).cumsum()]), {}
    for bs, at in cells(stations):
        size, reached = int(sizes[at][0]), users[at]
        if isinstance(at, slice):
            matrices = entries[starts[at.start] : starts[at.stop]].reshape(-1, size, size)
        else:
            matrices = entries[starts[at, None] + np.arange(size**2)].reshape(-1, size, size)
        blocks[bs] = Block(*_in_order(bs, reached, matrices))
    return _checked(antennas, user_count, blocks)


def links_of_factor_table(
    antennas: Indices,
    user_count: int,
    stations: Indices,
    users: Indices,
    entries: Complexes,
    ranks: Indices | None,
) -> Links:
    """`entries` is `[L, N, r]`, or with `ranks`, each factor's rows end to end."""
    _check_pairs(stations, users)
    if ranks is None:
        if len(entries) != len(users) or not entries.size:
            raise InputError(
                f"link_H has shape {list(entries.shape)}; it must be [{len(users)}, N, r], "
                "one factor for each link"
            )
        sizes, ranks = (np.full(len(users), length) for length in entries.shape[1:])
    elif len(ranks) != len(users):
        raise InputError(f"link_bs lists {len(stations)} links, and link_rank {len(ranks)}")
    elif len(entries) != (total := int((sizes := antennas[stations]) @ ranks)):
        raise InputError(
            f"link_H has {len(entries)} entries; link_rank and bs_antennas call for {total}"
        )
    members = dict(cells(stations))
    shapes = [(len(users[at]), int(ranks[at].max()), int(sizes[at][0])) for at in members.values()]
    check_factors(shapes)
    flat, starts, blocks = entries.reshape(-1), (sizes * ranks).cumsum() - sizes * ranks, {}
    for (bs, at), (_, rank, size) in zip(members.items(), shapes, strict=True):
        widths, columns = ranks[at, None, None], np.arange(rank)[:, None]
        places = starts[at, None, None] + widths * np.arange(size) + columns
        found = np.where(columns < widths, flat.take(places, mode="clip"), 0)
        blocks[bs] = ThinBlock(*_in_order(bs, users[at], found.astype(np.complex128, copy=False)))
    return links_of_factors(antennas, user_count, blocks, "H")


def _check_pairs(stations: Indices, users: Indices) -> None:
    if len(stations) != len(users):
        raise InputError(f"link_bs lists {len(stations)} links, and link_user {len(users)}")


def _in_order(bs: int, users: Indices, entries: Complexes) -> tuple[Indices, Complexes]:
    if (np.diff(users) <= 0).any():
        order = users.argsort()
        users, entries = users[order], entries[order]
    for user in users[1:][np.diff(users) == 0]:
        raise InputError(f"the link from BS {bs} to user {user} is listed twice")
    return users, entries


def _checked(antennas: Indices, user_count: int, blocks: dict[int, Block]) -> Links:
    for bs, (users, matrices) in blocks.items():
        if (size := antennas[bs]) > matrices.shape[-1]:
            raise InputError(
                f"bs_antennas[{bs}] is {size}, but its matrices are for {matrices.shape[-1]}"
            )
        spill = matrices[:, size:].any(axis=(1, 2)) | matrices[:, :, size:].any(axis=(1, 2))
        for user in users[spill]:
            raise InputError(f"R[{bs}, {user}] is not zero beyond the {size} antennas of BS {bs}")
        blocks[bs] = Block(users, np.ascontiguousarray(matrices[:, :size, :size]))
        _clean(bs, *blocks[bs])
    return Links.of_blocks(antennas, user_count, blocks)


def _clean(first_bs: int, users: Indices, matrices: Complexes) -> None:
    """The links to these users, from one BS or from several in turn."""
    try:
        clean(matrices)
    except MatrixError as error:
        bs, user = first_bs + error.index // len(users), users[error.index % len(users)]
        raise InputError(f"R[{bs}, {user}] (BS {bs} to user {user}) {error}") from None
