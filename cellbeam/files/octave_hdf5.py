"""Reads Octave's `save -hdf5`: each variable is a group with a `type` and a reversed `value`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from cellbeam.files import octave
from cellbeam.files.hdf5 import ELSEWHERE, dataset_entry, dataset_fault, is_own
from cellbeam.files.variables import Container, Entry, Unreadable, Variable, empty_variable


def is_from_octave(file: h5py.File) -> bool:
    return any("OCTAVE_NEW_FORMAT" in file[key].attrs for key in file if is_own(file, key))


def octave_hdf5_entries(group: h5py.Group, prefix: str = "") -> Iterator[Entry]:
    return (_entry(group, key, f"{prefix}{key}") for key in group)


def _entry(parent: h5py.Group, key: str, name: str) -> Entry:
    if not is_own(parent, key):
        return Unreadable(name, ELSEWHERE)
    group = parent[key]
    if not isinstance(group, h5py.Group) or not (is_own(group, "type") and is_own(group, "value")):
        return Unreadable(name, "was not written by Octave, unlike the rest of its file")
    kind, value = _small(group, "type").item().decode(), group["value"]
    if isinstance(value, h5py.Group):
        return _container(value, kind, name)
    if fault := dataset_fault(value):
        return Unreadable(name, fault)
    if "OCTAVE_EMPTY_MATRIX" in {*value.attrs, *group.attrs}:
        return empty_variable(name)
    if kind in octave.RANGES:
        limits = _small(group, "value")
        return octave.range_variable(name, *(float(limits[key]) for key in limits.dtype.names))
    array = dataset_entry(value, name, is_matlab=True)
    if not isinstance(array, Variable):
        return array
    if kind in octave.STRINGS:
        return replace(array, dtype=np.dtype("U1"), load=partial(_strings, array))
    if len(array.shape) < 2:
        return replace(array, shape=(1, array.size), load=lambda: array.load().reshape(1, -1))
    return array


def _container(value: h5py.Group, kind: str, name: str) -> Entry:
    if kind == "scalar struct":
        return Container(name, "struct", partial(octave_hdf5_entries, value, f"{name}."))
    if kind == "struct":
        return Container(name, "struct", partial(_struct_members, value, name))
    if kind != "cell":
        return octave.unreadable(name, kind)
    shape = tuple(_small(value, "dims")[::-1].tolist())
    return Container(name, "cell array", partial(_cells, value, name, math.prod(shape)), shape)


def _cells(value: h5py.Group, name: str, count: int) -> Iterator[Entry]:
    for index in range(count):
        # Octave pads each number with zeros, to the width of the count.
        yield _entry(value, f"_{index:0{len(str(count))}}", f"{name}{{{index + 1}}}")


def _struct_members(value: h5py.Group, name: str) -> Iterator[Entry]:
    return octave.struct_members(name, ((key, _entry(value, key, key)) for key in value))


def _strings(codes: Variable) -> Any:
    return octave.strings(row.astype(np.uint8).tobytes() for row in np.atleast_2d(codes.load()))


def _small(group: h5py.Group, key: str) -> Any:
    """One of the few bytes that describe a variable."""
    node = group[key] if is_own(group, key) else None
    if dataset_fault(node) or node is None or node.dtype.hasobject or node.nbytes > 1024:
        raise ValueError(f"a variable's {key} is not as Octave writes it")
    return np.asarray(node[()])
