"""Octave's own formats, and HDF5 as h5py writes it."""

import h5py
import pytest
from numpy.testing import assert_allclose

from cellbeam import InputError, import_channels, load
from cellbeam.files.arrays import open_arrays
from tests.helpers.octave_files import save_octave_hdf5, save_octave_text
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
