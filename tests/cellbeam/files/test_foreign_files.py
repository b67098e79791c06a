"""Octave's own formats, and HDF5 as h5py writes it."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cellbeam import InputError, import_channels, load, solve
from cellbeam.files.arrays import open_arrays
from tests.helpers.octave_files import save_octave_hdf5, save_octave_text
from tests.helpers.reference import shared_file
from tests.helpers.saved_arrays import SERVING_BS, correlations, samples, textbook_arrays

H, R = samples(), correlations()
LAYOUT = {"axes": "bs,user,ant,sample", "convention": "hHx"}
either_format = pytest.mark.parametrize("save", [save_octave_text, save_octave_hdf5])


@either_format
def test_octaves_axes_are_in_the_order_of_size(save, tmp_path):
    save(tmp_path / "a.mat", textbook_arrays())
    assert_allclose(import_channels(tmp_path / "a.mat", preset="textbook").R, R, rtol=1e-12)


@either_format
def test_an_octave_file_can_be_a_problem_file(save, tmp_path):
    names = ["café", "# name: x\n# type: matrix", *"abcd"]
    arrays = {"R": R, "serving_bs": SERVING_BS + 1, "sinr_target_db": -3, "noise_w": 1e-12}
    save(tmp_path / "a.mat", {"user_names": names, "other": {"cells": [1, [2]]}} | arrays)
    problem = load(tmp_path / "a.mat")
    assert_allclose(problem.R, R, rtol=1e-12)
    assert (problem.user_names, problem.serving_bs.tolist()) == (tuple(names), SERVING_BS.tolist())


def test_octaves_inner_name_gives_samples_as_stored_and_never_mirrored_beams(tmp_path):
    save_octave_hdf5(path := tmp_path / "a.mat", {"H": H, "R": R})
    stored = import_channels(path, "sample,ant,user,bs", var="H/value", convention="hHx")
    assert_allclose(stored.R, R)
    with pytest.raises(InputError, match="mirror every beam; name R instead"):
        import_channels(path, "ant,ant,user,bs", var="R/value")


def test_octave_text_that_is_cut_short_or_overstates_its_shape_is_refused(tmp_path):
    save_octave_text(path := tmp_path / "a.mat", {"H": H})
    whole = path.read_bytes()
    cuts = [whole[:length] for length in range(0, len(whole) - 3, 97)]
    for damaged in (*cuts, whole.replace(b" 2 6 4 5", b" 2 6 4 500000"), whole + b" 1\n"):
        path.write_bytes(damaged)
        with pytest.raises(InputError):
            import_channels(path, **LAYOUT)


SCALAR = "# type: scalar\n3\n\n\n"
# As Octave 7 writes each, and then a wrapper that it may come to write.
NESTING = {
    "find": "lazy_index\n# name: index_value\n# type: matrix\n# rows: 1\n# columns: 2\n 2 5\n\n\n",
    "closure": "function handle\n@<anonymous>\n@() y + z\n# length: 2\n"
    f"# name: y\n{SCALAR}# name: z\n{SCALAR}",
    "subfunction": "function handle\n# subtype: scopedfunction\nsub\n# rows: 2\n# columns: 1\n"
    + 2 * f"# name: <cell-element>\n{SCALAR}",
    "object": f"class\n# classname: site\n# length: 1\n# name: a\n{SCALAR}",
    "sparse": "sparse matrix\n# nnz: 0\n# rows: 2\n# columns: 2\n",
    "empty struct": "struct\n# ndims: 2\n 0 0\n# length: 0\n",
    "no body": "onCleanup\n",
    "unknown": f"wrapper\n# name: inside\n{SCALAR}",
}


def save_with(path, kind):
    """The same variable in a cell array, in a struct and alone, each time ahead of H."""
    save_octave_text(path, {"c": [7.5, H, 2 * H], "s": {"a": 7.5, "H": H}, "a": 7.5, "H": H})
    mark = "matrix\n# rows: 1\n# columns: 1\n 7.5\n"
    path.write_text(path.read_text().replace(mark, kind))


@pytest.mark.parametrize("kind", NESTING)
def test_no_type_in_octave_text_displaces_what_follows(kind, tmp_path):
    save_with(path := tmp_path / "a.mat", NESTING[kind])
    with open_arrays(path) as file:
        assert list(file.entries) == ["c", "s", "a", "H"]
    for var, scale in {"c{2}": 1, "c{3}": 4, "s.H": 1, "H": 1}.items():
        assert_allclose(import_channels(path, **LAYOUT, var=var).R, scale * R)


def test_what_find_returns_is_an_array(tmp_path):
    save_with(path := tmp_path / "a.mat", NESTING["find"])
    with open_arrays(path) as file:
        assert [file.all_entries()[key].read().tolist() for key in ("c{1}", "s.a", "a")] == 3 * [
            [[2, 5]]
        ]


def test_cells_that_lose_their_place_are_refused(tmp_path):
    save_with(path := tmp_path / "a.mat", f"wrapper\nof its own\n# name: inside\n{SCALAR}")
    with pytest.raises(InputError, match="cells are not where it says"):
        import_channels(path, **LAYOUT, var="c{3}")


def test_empty_structs_in_octaves_hdf5(tmp_path):
    save_octave_hdf5(path := tmp_path / "a.mat", {"H": H, "bare": {}, "log": {"a": [1]}})
    with h5py.File(path, "a") as file:
        for key in ("bare/type", "log/type", "log/value/a/value"):
            del file[key]
        file["bare/type"] = file["log/type"] = np.bytes_("struct")
        file["log/value/a/value"] = [0, 0]
        file["log/value/a"].attrs["OCTAVE_EMPTY_MATRIX"] = np.uint8(1)
    assert_allclose(import_channels(path, **LAYOUT).R, R)


def test_a_damaged_struct_spoils_only_what_could_be_inside_it(tmp_path):
    save_octave_hdf5(path := tmp_path / "a.mat", {"H": H, "s": {"H": H}})
    with h5py.File(path, "a") as file:
        del file["s/type"]
        file["s/type"] = np.bytes_("struct")
    assert_allclose(import_channels(path, **LAYOUT, var="H").R, R)
    for var in ((), "*H", "s", "s.H"):
        with pytest.raises(InputError, match="s is damaged"):
            import_channels(path, **LAYOUT, var=var)


def test_reference_files_from_octave():
    options = {"axes": "user,ant", "convention": "Hx"}
    problem = import_channels(shared_file("faults/octave-find.mat"), **options, var="c{3}")
    assert solve(problem).total_power_w == pytest.approx(45.704e-9, rel=2e-5)
    problem = import_channels(shared_file("faults/empty-struct.mat"), **options)
    assert (problem.user_count, problem.antenna_count) == (3, 4)


def test_octave_text_with_windows_line_ends(tmp_path):
    save_octave_text(path := tmp_path / "a.mat", {"H": H, "note": "x"})
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert_allclose(import_channels(path, **LAYOUT).R, R)


def test_strings_as_h5py_stores_them(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["H"], file["user_names"] = H, ["山田", "", *"abcd"]
    assert import_channels(tmp_path / "a.h5", **LAYOUT).user_names == ("山田", "", *"abcd")


def test_matrices_from_plain_hdf5_come_with_a_warning(tmp_path, caplog):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["R"] = R
    import_channels(tmp_path / "a.h5", "bs,user,ant,ant")
    assert "mirrors every beam" in caplog.text


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": H.shape, "compression": 32001, "allow_unknown_filter": True}
        dataset = file.create_dataset("H", H.shape, H.dtype, **options)
        dataset.id.write_direct_chunk((0, 0, 0, 0), b"packed")
    with pytest.raises(InputError, match=r"H needs the HDF5 filter 32001 \(Blosc\)"):
        import_channels(tmp_path / "a.h5", **LAYOUT)


@pytest.mark.parametrize("chunks", [(1, 1, 1, 1), (1, 4, 3, 2), (2, 6, 4, 5)])
def test_any_chunks_give_the_same_array(chunks, tmp_path, monkeypatch):
    monkeypatch.setattr("cellbeam.files.hdf5_data._CHUNKS_AT_ONCE", 7)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", data=H, chunks=chunks)
    with open_arrays(tmp_path / "a.h5") as file:
        assert (file.entries["H"].read() == H).all()


def test_countless_chunks_are_refused_by_name(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", (1, 4, 8, 10**6), "f4", chunks=(1, 1, 1, 1))
    with pytest.raises(InputError, match=r"32,000,000 chunks of \[1, 1, 1, 1\]"):
        import_channels(tmp_path / "a.h5", **LAYOUT)
