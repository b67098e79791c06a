"""Reads HDF5 files, and MATLAB v7.3, which is HDF5 with every array's axes reversed."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from cellbeam import limits
from cellbeam.files.matlab import OBJECT, SPARSE
from cellbeam.files.variables import Array, Container, Entry, Unreadable, Variable, matlab_text

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_ELSEWHERE = "points to data elsewhere, which is never followed; give the array itself"


def is_from_matlab(file: h5py.File) -> bool:
    """For a file that has lost MATLAB's header."""
    return any("MATLAB_class" in file[key].attrs for key in file if _is_own(file, key))


def hdf5_entries(group: h5py.Group, is_matlab: bool, owner: str = "") -> Iterator[Entry]:
    for key in group:
        name = f"{owner}{'.' if is_matlab else '/'}{key}" if owner else str(key)
        if is_matlab and name.startswith("#"):
            continue  # the insides of cell arrays and objects
        if not _is_own(group, key):
            yield Unreadable(name, _ELSEWHERE)
            continue
        node = group[key]
        entry = _entry(node, name, is_matlab)
        # Each field of a struct array is stored as a cell array that has no class.
        is_field = bool(owner) and _holds_references(node) and not _matlab_class(node)
        if is_field and isinstance(entry, Container):
            yield from _cells(node, f"{owner}(", f").{key}")
        else:
            yield entry


def _is_own(group: h5py.Group, key: str) -> bool:
    # Even a soft link may lead through an external one to any file on the machine.
    return isinstance(group.get(key, getlink=True), h5py.HardLink)


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _entry(node: Any, name: str, is_matlab: bool) -> Entry:
    if "MATLAB_sparse" in node.attrs:
        return Unreadable(name, SPARSE)
    if "MATLAB_object_decode" in node.attrs:
        return Unreadable(name, OBJECT)
    if isinstance(node, h5py.Group):
        walk = partial(hdf5_entries, node, is_matlab, name)
        return Container(name, "struct" if is_matlab else "group", walk)
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return Unreadable(name, "holds no data")
    if node.external or node.is_virtual:
        return Unreadable(name, _ELSEWHERE)
    # A chunk is unpacked whole, however little of it the array fills.
    chunk_size = math.prod(node.chunks or ())
    if chunk_size > node.size and chunk_size * node.dtype.itemsize > limits.MAX_SMALL_ARRAY_BYTES:
        return Unreadable(name, f"is stored in chunks of {list(node.chunks)}, far past its size")
    if node.attrs.get("MATLAB_empty", 0):
        return Variable(name, (0, 0), np.dtype(float), lambda: np.empty((0, 0)))
    if is_matlab and _holds_references(node):
        if 8 * node.size > limits.MAX_SMALL_ARRAY_BYTES:
            return Unreadable(name, f"is a cell array of {node.size:,} cells, which is too many")
        return Container(name, "cell array", partial(_cells, node, name + "{", "}"))
    return _array(node, name, is_matlab)


def _cells(dataset: h5py.Dataset, before: str, after: str) -> Iterator[Entry]:
    """Each is named by its index, between these two texts."""
    for index, reference in enumerate(np.ravel(dataset[()]), start=1):
        yield _entry(dataset.file[reference], f"{before}{index}{after}", is_matlab=True)


def _array(dataset: h5py.Dataset, name: str, is_matlab: bool) -> Entry:
    stored = dataset.dtype
    fields = {field.lower(): field for field in stored.names or ()}
    pairs = [[fields[key] for key in keys] for keys in _COMPLEX_FIELDS if {*keys} == {*fields}]
    parts = pairs[0] if pairs and all(stored[key].kind in "iuf" for key in pairs[0]) else None
    if parts is None and stored.kind not in "iufcS":
        return Unreadable(name, "is not an array of numbers")
    # h5py widens a damaged float in place, and reading the overlapping parts corrupts memory.
    if parts and sum(stored[part].itemsize for part in parts) > stored.itemsize:
        return Unreadable(name, "is damaged: its real and imaginary parts overlap")
    dtype = np.result_type(*(stored[part] for part in parts), np.complex64) if parts else stored
    is_text = is_matlab and _matlab_class(dataset) == "char"

    def load() -> Array:
        values = np.asarray(dataset[()])
        if parts:
            real, imaginary = (values[part] for part in parts)
            values = real.astype(dtype)
            values.imag = imaginary
        values = values.T if is_matlab else values
        return matlab_text(values) if is_text else values

    shape = dataset.shape[::-1] if is_matlab else dataset.shape
    return Variable(name, shape, np.dtype("U1") if is_text else dtype, load)
