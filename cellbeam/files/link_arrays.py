"""The arrays in which a problem file holds links, in place of `R`."""

import logging
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from cellbeam import channels, limits, values
from cellbeam.arrays import Complexes, Indices
from cellbeam.errors import InputError
from cellbeam.files.arrays import ArrayFile
from cellbeam.files.variables import Array, Variable, fitted, require_array
from cellbeam.maths.blocks import ThinBlock
from cellbeam.maths.links import Links

LINK_KEYS = ("link_R", "link_bs", "link_user")
FACTOR_KEYS = ("link_H", "link_rank")  # in place of link_R


def read_links(file: ArrayFile, antennas: Array | None, user_count: int) -> Links:
    name = "link_H" if "link_H" in file.entries and "link_R" not in file.entries else "link_R"
    keys = name, *LINK_KEYS[1:]
    for key in keys:
        if key not in file.entries:
            raise InputError(f"the array {key} is missing; links take {', '.join(keys)}")
    if name == "link_R" and "link_H" in file.entries:  # in an older file, it is the user's own
        logging.getLogger("cellbeam").warning("warning: the file's link_H is ignored beside link_R")
    held, stations, users = (require_array(file.entries[key]) for key in keys)
    first = int(file.kind == "mat")
    # MATLAB would lay flat entries out by columns, which conjugates every matrix.
    is_vectors = name == "link_H" and len(held.shape) == 2
    shape = fitted(held.shape, 3) if first or is_vectors else held.shape
    if not held.is_numeric or (len(shape) != 3 and (len(shape) != 1 or antennas is None)):
        shapes = (
            "[L, N, N], or flat with"
            if name == "link_R"
            else "[L, N, r], or flat with link_rank and"
        )
        raise InputError(f"{name} must be numbers {shapes} bs_antennas, not {list(shape)}")
    channels.check_links(stations.size, held.size)
    bs_count = limits.MAX_POSITIONS if antennas is None or antennas.size == 1 else antennas.size
    from_bs, to_user = (
        _whole_numbers(array, first, count - 1 + first) - first
        for array, count in ((stations, bs_count), (users, user_count))
    )
    if antennas is None or antennas.size == 1:
        bs_count = int(from_bs.max(initial=0)) + 1
    size = 1 if len(shape) == 1 else shape[1 if name == "link_H" else 2]
    channels.check_counts(bs_count, user_count, size)
    sizes = values.checked_antennas(size if antennas is None else antennas, bs_count)
    entries = held.read(limits.MAX_ARRAY_BYTES).reshape(shape)
    if name == "link_R":
        entries = np.require(entries, requirements="W")
        return channels.links_of_table(sizes, user_count, from_bs, to_user, entries)
    ranks = None
    if len(shape) == 1:
        if "link_rank" not in file.entries:
            raise InputError("the array link_rank is missing; a flat link_H needs it")
        ranks = _whole_numbers(require_array(file.entries["link_rank"]), 1, limits.MAX_ANTENNAS)
    return channels.links_of_factor_table(sizes, user_count, from_bs, to_user, entries, ranks)


def write_links(file: IO[bytes], links: Links, others: Mapping[str, Any]) -> None:
    """Writes an `.npz` a BS at a time, so that the links are never held twice."""
    table, size = links.table, links.most_antennas
    small = {**others, "bs_antennas": links.antennas, "link_bs": table.bs, "link_user": table.user}
    widths = sizes = links.antennas[table.bs]
    starts = table.bs.searchsorted(np.arange(len(links.antennas) + 1))
    rows = [(block, slice(starts[bs], starts[bs + 1])) for bs, block in links.blocks.items()]
    if links.is_thin:
        widths = np.concatenate([_ranks(block.entries)[table.slot[at]] for block, at in rows])
    channels.check_links(len(sizes), entry_count := int(sizes @ widths))
    is_flat = not links.is_even or len(np.unique(widths)) > 1
    if links.is_thin and is_flat:
        small["link_rank"] = widths
    shape = (
        (entry_count,) if is_flat else (len(sizes), size, int(widths[0]) if len(sizes) else size)
    )
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)
        name = "link_H" if links.is_thin else "link_R"
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            npy.write_array_header_1_0(
                member, {"descr": "<c16", "fortran_order": False, "shape": shape}
            )
            for block, at in rows:
                if isinstance(block, ThinBlock):
                    part = block.factors[table.slot[at]]
                    is_used = np.arange(part.shape[2]) < widths[at, None, None]
                    part = part[np.broadcast_to(is_used, part.shape)]
                else:
                    part = block.matrices_of(table.slot[at])
                member.write(part.astype("<c16", copy=False).tobytes())


def _whole_numbers(array: Variable, low: int, high: int) -> Indices:
    return values.whole_numbers(array.name, array.read(limits.MAX_ARRAY_BYTES // 4), low, high)


def _ranks(columns: Complexes) -> Indices:
    """How many of each factor's columns `[C, r, N]` come before its padding."""
    return np.asarray(columns.shape[1] - np.any(columns[:, ::-1], axis=2).argmax(axis=1))
