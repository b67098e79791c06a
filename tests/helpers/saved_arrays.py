"""A small network, and writers for each kind of array file that share no code with the readers."""

import contextlib
import io
import sys
from typing import NamedTuple
from unittest import mock

import h5py
import numpy as np
import scipy.io

from testbed.__main__ import main

CELLS, USERS_PER_CELL, ANTENNAS, SAMPLES = 2, 3, 4, 5
SERVING_BS = np.repeat(np.arange(CELLS), USERS_PER_CELL)


def samples():
    """`[bs, user, ant, sample]`. Each user hears its own BS best."""
    rng = np.random.default_rng(0)
    size = (CELLS, len(SERVING_BS), ANTENNAS, SAMPLES)
    amplitudes = np.where(np.arange(CELLS)[:, None] == SERVING_BS, 1e-4, 1e-5)
    return (rng.normal(size=size) + 1j * rng.normal(size=size)) * amplitudes[:, :, None, None]


def correlations():
    return np.einsum("muis,mujs->muij", samples(), samples().conj()) / SAMPLES


def textbook_arrays():
    R = np.empty((ANTENNAS, ANTENNAS, USERS_PER_CELL, CELLS, CELLS), complex)
    gains_db = np.empty(R.shape[2:])
    for user, cell, bs in np.ndindex(gains_db.shape):
        matrix = correlations()[bs, cell * USERS_PER_CELL + user]
        gain = matrix.trace().real / ANTENNAS
        R[:, :, user, cell, bs], gains_db[user, cell, bs] = matrix / gain, 10 * np.log10(gain)
    return {"R": R, "channelGaindB": gains_db}


def as_matlab_holds(value):
    """A list is a cell array and a dict a struct. Trailing axes of length one are dropped."""
    if isinstance(value, dict):
        return {key: as_matlab_holds(item) for key, item in value.items()}
    if isinstance(value, list):
        cells = np.empty((1, len(value)), object)
        for index, item in enumerate(value):
            cells[0, index] = as_matlab_holds(item)
        return cells
    if isinstance(value, str):
        return value
    array = np.atleast_2d(value)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def save_v5(path, arrays):
    scipy.io.savemat(path, as_matlab_holds(arrays))


def save_v7(path, arrays):
    scipy.io.savemat(path, as_matlab_holds(arrays), do_compression=True)


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in as_matlab_holds(arrays).items():
            _put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            _put(node, key, item)
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
        node, kind = group.create_dataset(name, data=codes[:, None]), "char"
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        links = [[_put(store, str(len(store)), item).ref for item in row] for row in value.T]
        node, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
    elif value.size == 0:
        node, kind = group.create_dataset(name, data=np.uint64(value.shape)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        stored = value.T
        if np.iscomplexobj(value):
            stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
        node = group.create_dataset(name, data=stored, compression="gzip")
        kind = "single" if value.real.dtype == np.float32 else "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


MAT_WRITERS = [save_v5, save_v7, save_v73]


class Done(NamedTuple):
    code: int
    out: str
    err: str


def cellbeam_here(*arguments):
    """The `cellbeam` command, run in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["cellbeam", *map(str, arguments)]),
        mock.patch.object(sys, "excepthook"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as end:
            return Done(end.code or 0, out.getvalue(), err.getvalue())
    return Done(0, out.getvalue(), err.getvalue())


def succeed(*arguments):
    done = cellbeam_here(*arguments)
    assert done.code == 0, done.err
    return done.out
