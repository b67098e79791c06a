"""Reads HDF5 files, and MATLAB v7.3, which is HDF5 with every array's axes reversed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from cellbeam import limits
from cellbeam.files.hdf5_data import read_strings, read_whole, storage_fault
from cellbeam.files.matlab import OBJECT, SPARSE
from cellbeam.files.variables import (
    Array,
    Container,
    Entry,
    Unreadable,
    Variable,
    empty_variable,
    matlab_text,
)

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
ELSEWHERE = "points to data elsewhere, which is never followed; give the array itself"


def is_from_matlab(file: h5py.File) -> bool:
    """Whether MATLAB wrote it, even if it has lost MATLAB's header."""
    return any("MATLAB_class" in file[key].attrs for key in file if is_own(file, key))


def hdf5_entries(group: h5py.Group, is_matlab: bool, owner: str = "") -> Iterator[Entry]:
    for key in group:
        name = f"{owner}{'.' if is_matlab else '/'}{key}" if owner else str(key)
        if is_matlab and name.startswith("#"):
            continue  # the insides of cell arrays and objects
        if not is_own(group, key):
            yield Unreadable(name, ELSEWHERE)
            continue
        node = group[key]
        entry = _entry(node, name, is_matlab)
        # Each field of a struct array is stored as a cell array that has no class.
        is_field = bool(owner) and _holds_references(node) and not _matlab_class(node)
        if is_field and isinstance(entry, Container):
            yield from _cells(node, f"{owner}(", f").{key}")
        else:
            yield entry


def is_own(group: h5py.Group, key: str) -> bool:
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
    if fault := dataset_fault(node):
        return Unreadable(name, fault)
    if node.attrs.get("MATLAB_empty", 0):
        return empty_variable(name)
    if is_matlab and _holds_references(node):
        if 8 * node.size > limits.MAX_SMALL_ARRAY_BYTES:
            return Unreadable(name, f"is a cell array of {node.size:,} cells, which is too many")
        walk = partial(_cells, node, name + "{", "}")
        return Container(name, "cell array", walk, node.shape[::-1])
    return dataset_entry(node, name, is_matlab)


def dataset_fault(node: Any) -> str | None:
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return "holds no data"
    return ELSEWHERE if node.external or node.is_virtual else storage_fault(node)


def _cells(dataset: h5py.Dataset, before: str, after: str) -> Iterator[Entry]:
    """A cell array's cells, each named by its index between `before` and `after`."""
    for index, reference in enumerate(read_whole(dataset).ravel(), start=1):
        yield _entry(dataset.file[reference], f"{before}{index}{after}", is_matlab=True)


def dataset_entry(dataset: h5py.Dataset, name: str, is_matlab: bool) -> Entry:
    stored = dataset.dtype
    if stored.kind == "O" and h5py.check_string_dtype(stored):
        return Variable(name, dataset.shape, np.dtype("S1"), partial(read_strings, dataset))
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
        values = read_whole(dataset)
        if parts:
            real, imaginary = (values[part] for part in parts)
            values = real.astype(dtype)
            values.imag = imaginary
        values = values.T if is_matlab else values
        return matlab_text(values) if is_text else values

    shape = dataset.shape[::-1] if is_matlab else dataset.shape
    return Variable(name, shape, np.dtype("U1") if is_text else dtype, load)
