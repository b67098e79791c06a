"""The arrays in which a problem file holds links, in place of `R`."""

import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from cellbeam import channels, limits, values
from cellbeam.errors import InputError
from cellbeam.files.arrays import ArrayFile
from cellbeam.files.variables import Array, fitted, require_array
from cellbeam.maths.links import Links

LINK_KEYS = ("link_R", "link_bs", "link_user")

_MAX_INDEX_BYTES = 8 * limits.MAX_BASE_STATIONS * limits.MAX_USERS


def read_links(file: ArrayFile, antennas: Array | None, user_count: int) -> Links:
    for key in LINK_KEYS:
        if key not in file.entries:
            raise InputError(f"the array {key} is missing; links take {', '.join(LINK_KEYS)}")
    matrices, stations, users = (require_array(file.entries[key]) for key in LINK_KEYS)
    first = int(file.kind == "mat")
    # MATLAB would lay flat entries out by columns, which conjugates every matrix.
    shape = fitted(matrices.shape, 3) if first else matrices.shape
    if not matrices.is_numeric or (len(shape) != 3 and (len(shape) != 1 or antennas is None)):
        raise InputError(
            f"link_R must be numbers [L, N, N], or flat with bs_antennas, not {list(shape)}"
        )
    channels.check_links(stations.size, matrices.size)
    bs_count = limits.MAX_BASE_STATIONS if antennas is None or antennas.size == 1 else antennas.size
    from_bs, to_user = (
        values.whole_numbers(array.name, array.read(_MAX_INDEX_BYTES), first, count - 1 + first)
        - first
        for array, count in ((stations, bs_count), (users, user_count))
    )
    if antennas is None or antennas.size == 1:
        bs_count = int(from_bs.max(initial=0)) + 1
    channels.check_counts(bs_count, user_count, shape[-1] if len(shape) == 3 else 1)
    sizes = values.checked_antennas(shape[-1] if antennas is None else antennas, bs_count)
    entries = np.require(matrices.read(limits.MAX_ARRAY_BYTES).reshape(shape), requirements="W")
    return channels.links_of_table(sizes, user_count, from_bs, to_user, entries)


def write_links(file: IO[bytes], links: Links, others: Mapping[str, Any]) -> None:
    """Writes an `.npz` a BS at a time, so that the links are never held twice."""
    table, size = links.table, links.most_antennas
    small = {**others, "bs_antennas": links.antennas, "link_bs": table.bs, "link_user": table.user}
    flat_shape = (int((links.antennas[table.bs] ** 2).sum()),)
    shape = (len(table.bs), size, size) if links.is_even else flat_shape
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)
        with archive.open("link_R.npy", "w", force_zip64=True) as member:
            npy.write_array_header_1_0(
                member, {"descr": "<c16", "fortran_order": False, "shape": shape}
            )
            for bs, block in links.blocks.items():
                slots = table.slot[slice(*table.bs.searchsorted([bs, bs + 1]))]
                member.write(block.matrices[slots].astype("<c16", copy=False).tobytes())
