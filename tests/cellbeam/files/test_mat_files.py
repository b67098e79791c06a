"""Problem files from MATLAB, in each of its formats."""

import struct
import subprocess
import sys
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from cellbeam import InputError, import_channels, load
from cellbeam.files.arrays import open_arrays
from cellbeam.files.problems import write_npz
from tests.helpers.networks import contents
from tests.helpers.saved_arrays import (
    MAT_WRITERS,
    SERVING_BS,
    correlations,
    save_v5,
    save_v7,
    save_v73,
)

ARRAYS = {
    "R": correlations(),
    "serving_bs": SERVING_BS + 1.0,
    "sinr_target_db": -3.0,
    "noise_w": 1e-12,
}
each_format = pytest.mark.parametrize("save", MAT_WRITERS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "network.mat"


def refusal(path, read=load):
    """Also holds the refusal to a few megabytes of Python's and NumPy's memory."""
    tracemalloc.start()
    try:
        with pytest.raises(InputError) as caught:
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value)


def element(code, data, order="<"):
    return struct.pack(f"{order}II", code, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, shape, *elements, kind=6, order="<"):
    head = element(6, struct.pack(f"{order}II", kind, 0), order)
    head += element(5, struct.pack(f"{order}{len(shape)}i", *shape), order)
    return element(14, head + element(1, name.encode(), order) + b"".join(elements), order)


def append_compressed(path, variable):
    packed = zlib.compress(variable)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)


def without(key):
    return {other: value for other, value in ARRAYS.items() if other != key}


@each_format
@pytest.mark.parametrize("dtype", [np.complex128, np.complex64, np.float64, np.float32])
@pytest.mark.parametrize("vector", [(1, -1), (-1, 1)], ids=["row", "column"])
def test_matrices_are_neither_transposed_nor_conjugated(path, save, dtype, vector):
    R = correlations() if np.dtype(dtype).kind == "c" else correlations().real
    vectors = {"serving_bs": SERVING_BS + 1.0, "sinr_target_db": np.arange(6.0)}
    vectors = {key: value.reshape(vector) for key, value in vectors.items()}
    save(path, ARRAYS | vectors | {"R": R.astype(dtype)})
    problem = load(path)
    assert_allclose(problem.R, R, rtol=1e-6)
    assert_array_equal(problem.serving_bs, SERVING_BS)
    assert_array_equal(problem.sinr_target_db, np.arange(6))


@each_format
@pytest.mark.parametrize("shape", [(2, 3, 1, 1), (2, 1, 1, 1), (1, 1, 1, 1)])
def test_dropped_trailing_axes(path, save, shape):
    R = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    save(path, ARRAYS | {"R": R, "serving_bs": np.ones(shape[1])})
    assert_array_equal(load(path).R, R)


@each_format
def test_optional_arrays_beside_a_workspace(path, save):
    names = ["a", "café", "東京", "📡", "007", "f"]
    extras = {"user_names": names, "max_power_dbm": np.array([30, np.inf]), "noise_dbm": -60.0}
    workspace = {"notes": "text", "params": {"cells": [1.0, "b"]}, "my-var": 1.0}
    save(path, without("noise_w") | extras | workspace | {"bs_positions_m": np.zeros((0, 0))})
    problem = load(path)
    assert problem.user_names == tuple(names)
    assert problem.max_power_w.tolist() == [1, np.inf]
    assert_allclose(problem.noise_w, 1e-9)
    assert problem.bs_positions_m is None


def test_names_in_a_padded_char_matrix(path):
    scipy.io.savemat(path, ARRAYS | {"user_names": np.array(["a", "bcd", "é", "f", "g", "h"])})
    assert load(path).user_names == ("a", "bcd", "é", "f", "g", "h")


@pytest.mark.parametrize(("order", "mark"), [("<", b"\x00\x01IM"), (">", b"\x01\x00MI")])
def test_doubles_stored_as_small_integers_in_either_byte_order(path, order, mark):
    data = element(3, struct.pack(f"{order}6h", 1, 2, 3, 4, 5, -300), order)
    path.write_bytes(b"MATLAB 5.0".ljust(124) + mark + matrix("x", (2, 3), data, order=order))
    with open_arrays(path) as file:
        values = file.entries["x"].read()
    assert values.dtype == float
    assert values.tolist() == scipy.io.loadmat(path)["x"].tolist() == [[1, 3, 5], [2, 4, -300]]


@each_format
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"serving_bs": SERVING_BS * 1.0}, "serving_bs(1) is 0; a .mat file counts base stations"),
        ({"serving_bs": SERVING_BS + 2.0}, "serving_bs(4) is 3"),
        ({"R": -correlations()}, "these indices count from 0, so add 1 in MATLAB"),
        ({"R": correlations().T}, "cellbeam import reads other layouts"),
        ({"R": [1.0, 2.0]}, "R is a cell array, not an array"),
        ({"R": "text"}, "R must hold numbers"),
        ({"noise_w": {"a": 1.0}}, "noise_w is a struct, not an array"),
    ],
)
def test_faults_are_named(path, save, changes, cause):
    save(path, ARRAYS | changes)
    assert cause in refusal(path)


def test_a_sparse_matrix_is_an_error_only_when_needed(path):
    scipy.io.savemat(path, ARRAYS | {"graph": scipy.sparse.eye(3)})
    assert load(path).user_count == 6
    scipy.io.savemat(path, ARRAYS | {"R": scipy.sparse.eye(3)})
    assert "save it after full()" in refusal(path)


@pytest.mark.parametrize("save", [save_v5, save_v7])
def test_damage_never_crashes_and_compression_reveals_it(path, save):
    save(path, ARRAYS | {"R": np.ones((2, 6)), "user_names": list("abcdef")})
    intact, expected = path.read_bytes(), contents(load(path))
    rng, refused = np.random.default_rng(0), 0
    for position in range(120, len(intact)):
        damaged = bytearray(intact)
        damaged[position] ^= int(rng.integers(1, 256))
        path.write_bytes(damaged)
        try:
            loaded = contents(load(path))
        except InputError:
            refused += 1
            continue
        if save is save_v7 and loaded["user_names"]:  # a damaged name hides an optional array
            np.testing.assert_equal(loaded, expected)
    assert refused > len(intact) / 4


def test_a_damaged_float_type_in_v73(path):
    save_v73(path, ARRAYS)
    damaged = bytearray(path.read_bytes())
    exponent_bias = damaged.index(struct.pack("<I", 1023), damaged.index(b"real"))
    damaged[exponent_bias + 1] = 0x13
    path.write_bytes(damaged)
    assert "damaged" in refusal(path)


@each_format
def test_a_file_cut_short(path, save):
    save(path, ARRAYS)
    path.write_bytes(path.read_bytes()[:-20])
    assert "is damaged or cut short" in refusal(path)


@pytest.mark.parametrize(
    ("key", "variable", "cause"),
    [
        ("R", matrix("R", (1000, 8000, 64, 64)), "R would take 488.3 GiB"),
        ("noise_w", matrix("noise_w", (10**9, 1)), "past its limit of 16 MiB"),
        ("noise_w", matrix("noise_w", (1, 1), element(9, bytes(2 * 10**7))), "more than its shape"),
        ("", matrix("user_names", (10**9, 1), element(14, b"") * 9000, kind=1), "list of strings"),
        ("", matrix("user_names", (1, 1), matrix("", (1, 10**9), kind=4), kind=1), "too much text"),
    ],
    ids=["R", "scalar", "false shape", "cells", "in a cell"],
)
def test_a_small_v7_file_that_declares_much(path, key, variable, cause):
    save_v7(path, without(key))
    append_compressed(path, variable)
    assert cause in refusal(path)


@pytest.mark.parametrize(
    ("key", "layout", "cause"),
    [
        ("R", {"shape": (64, 64, 8000, 1000), "chunks": True}, "R would take 488.3 GiB"),
        ("noise_w", {"shape": (1, 10**9), "chunks": True}, "past its limit of 16 MiB"),
        ("noise_w", {"shape": (1,), "maxshape": (None,), "chunks": (10**8,)}, "in chunks of"),
    ],
)
def test_a_small_v73_file_that_declares_much(path, key, layout, cause):
    save_v73(path, without(key))
    with h5py.File(path, "a") as file:
        file.create_dataset(key, dtype="f8", compression="gzip", **layout)
    assert cause in refusal(path)


def test_samples_past_the_limit_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "H.h5", "w") as file:
        file.create_dataset("H", (4, 8, 10**9), "i1", chunks=True)
    cause = refusal(
        tmp_path / "H.h5", lambda path: import_channels(path, "user,ant,sample", convention="Hx")
    )
    assert "past its limit of 2048 MiB" in cause


@pytest.mark.parametrize("way", ["link", "soft link", "storage", "virtual"])
def test_data_in_another_file_is_never_read(path, tmp_path, way):
    other = str(tmp_path / "other.h5")
    with h5py.File(other, "w") as file:
        file["x"] = [1e-12]
    save_v73(path, without("noise_w"))
    with h5py.File(path, "a") as file:
        if way == "link":
            file["noise_w"] = h5py.ExternalLink(other, "x")
        elif way == "soft link":
            file["outside"] = h5py.ExternalLink(other, "/")
            file["noise_w"] = h5py.SoftLink("/outside/x")
        elif way == "storage":
            file.create_dataset("noise_w", (1,), "f8", external=[(other, 0, 8)])
        else:
            layout = h5py.VirtualLayout((1,), "f8")
            layout[:] = h5py.VirtualSource(other, "x", (1,))
            file.create_virtual_dataset("noise_w", layout)
    assert "noise_w points to data elsewhere" in refusal(path)


def test_a_group_that_holds_itself_is_listed_to_an_end(tmp_path):
    with h5py.File(tmp_path / "loop.h5", "w") as file:
        file["self"] = file["/"]
    with open_arrays(tmp_path / "loop.h5") as file:
        assert 1 < len(file.all_entries()) < 20


def test_an_npz_file_needs_no_heavy_library(tmp_path):
    write_npz(load("pair"), tmp_path / "pair.npz")
    code = "import sys, cellbeam; cellbeam.load(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, tmp_path / "pair.npz"]).split()
    assert b"cellbeam.files.numpy" in modules
    assert not {b"h5py", b"scipy.io"} & set(modules)
