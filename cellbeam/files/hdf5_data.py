"""Reads one HDF5 dataset in bounded memory, whatever its chunks declare."""

import itertools
import math

import h5py
import numpy as np

from cellbeam import limits
from cellbeam.errors import InputError, printable
from cellbeam.files.variables import Array

_CHUNKS_AT_ONCE = 512  # HDF5 takes about 4 kB for each chunk that one read touches
_MAX_CHUNKS = 2**20
_REWRITE = "rewrite it with h5repack -l CONTI"
_FILTER_NAMES = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32015: "Zstandard",
}


def storage_fault(dataset: h5py.Dataset) -> str | None:
    """Why the dataset would cost far more to read than it holds. It goes on from the name."""
    if not dataset.chunks or dataset.size * dataset.dtype.itemsize > limits.MAX_ARRAY_BYTES:
        return None  # one past the limit is refused for its size, which says more
    chunks, count = list(dataset.chunks), math.prod(_chunk_counts(dataset))
    if count > _MAX_CHUNKS:
        return f"is stored in {count:,} chunks of {chunks}, which is too many; {_REWRITE}"
    # A chunk is unpacked whole, however little of it the array fills.
    chunk_bytes = math.prod(chunks) * dataset.dtype.itemsize
    is_vast = math.prod(chunks) > dataset.size and chunk_bytes > limits.MAX_SMALL_ARRAY_BYTES
    if is_vast or count * chunk_bytes > 8 * limits.MAX_ARRAY_BYTES:
        return f"is stored in chunks of {chunks}, far past its size; {_REWRITE}"
    return None


def read_whole(dataset: h5py.Dataset) -> Array:
    try:
        return _in_slabs(dataset) if dataset.chunks else np.asarray(dataset[()])
    except OSError:
        _require_filters(dataset)
        raise


def read_strings(dataset: h5py.Dataset) -> Array:
    """One at a time, since each of variable length may point to the same vast text."""
    if dataset.size > limits.MAX_USERS:
        raise InputError(f"{printable(dataset.name)} holds more than {limits.MAX_USERS} strings")
    strings = []
    for index in np.ndindex(dataset.shape):
        strings.append(bytes(dataset[index]))
        if len(strings[-1]) * dataset.size > limits.MAX_SMALL_ARRAY_BYTES:
            raise InputError(f"{printable(dataset.name)} holds too much text")
    return np.array(strings, dtype=np.bytes_).reshape(dataset.shape)


def _chunk_counts(dataset: h5py.Dataset) -> list[int]:
    return [-(-length // step) for length, step in zip(dataset.shape, dataset.chunks, strict=True)]


def _in_slabs(dataset: h5py.Dataset) -> Array:
    steps, allowance = list(dataset.chunks), _CHUNKS_AT_ONCE
    for axis, count in reversed(list(enumerate(_chunk_counts(dataset)))):
        taken = max(min(count, allowance), 1)
        steps[axis], allowance = steps[axis] * taken, allowance // taken
    values = np.empty(dataset.shape, dataset.dtype)
    slices = (
        [slice(start, start + step) for start in range(0, length, step)]
        for length, step in zip(dataset.shape, steps, strict=True)
    )
    for slab in itertools.product(*slices):
        values[slab] = dataset[slab]
    return values


def _require_filters(dataset: h5py.Dataset) -> None:
    pipeline = dataset.id.get_create_plist()
    for number, _, _, label in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            name = _FILTER_NAMES.get(number) or label.decode(errors="replace")[:40] or "unnamed"
            raise InputError(
                printable(
                    f"{dataset.name.lstrip('/')} needs the HDF5 filter {number} ({name}), which "
                    "is not installed; save it with gzip, or set HDF5_PLUGIN_PATH to the "
                    "folder that holds the filter"
                )
            ) from None
