"""`cellbeam.import_channels`: every layout must give the same matrices."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from cellbeam import InputError, import_channels, solve
from cellbeam.importing.correlating import Correlator
from tests.helpers.saved_arrays import (
    MAT_WRITERS,
    SERVING_BS,
    correlations,
    samples,
    save_v7,
    save_v73,
    textbook_arrays,
)

H, R = samples(), correlations()
AXES = "bs,user,ant,sample"
each_format = pytest.mark.parametrize("save", MAT_WRITERS)


def assert_is_the_network(problem, expected=R):
    assert_allclose(problem.R, expected, rtol=1e-9)
    assert_array_equal(problem.serving_bs, SERVING_BS)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::3])
def test_samples_in_any_order(order):
    axes = [AXES.split(",")[axis] for axis in order]
    assert_is_the_network(import_channels(H.transpose(order), axes, convention="hHx"))


@pytest.mark.parametrize(
    ("convention", "received"), [("Hx", lambda h, x: h @ x), ("hHx", lambda h, x: h.conj() @ x)]
)
def test_the_beams_meet_the_targets_on_the_samples_themselves(convention, received):
    result = solve(import_channels(H, AXES, convention=convention, sinr_target_db=-5))
    sent = np.sqrt(result.power_w)[:, None] * result.beams
    for user in range(len(sent)):
        heard_w = [
            np.mean(np.abs(received(H[bs, user].T, x)) ** 2)
            for bs, x in zip(result.serving_bs, sent, strict=True)
        ]
        signal_w = heard_w.pop(user)
        assert 10 * np.log10(signal_w / (sum(heard_w) + 1e-12)) == pytest.approx(-5, abs=1e-6)


def test_matrices_are_conjugated_only_on_request():
    assert_is_the_network(import_channels(R, "bs,user,ant,ant"))
    assert_is_the_network(import_channels(R, "bs,user,ant,ant", convention="Hx"), R.conj())
    apart = np.stack([0.5 * R, 1.5 * R]).transpose(3, 0, 2, 4, 1)
    assert_is_the_network(import_channels(apart, "ant, sample, user, ant, bs"))


def test_paths_add_and_an_index_picks():
    assert_is_the_network(import_channels(H, "bs,user,ant,path", convention="hHx"), 5 * R)
    drops = np.stack([0 * H, H], axis=2)
    assert_is_the_network(import_channels(drops, "bs,user,1,ant,sample", convention="hHx"))


def test_a_plain_matrix_is_one_bs():
    problem = import_channels(H[0, :, :, 0].T, "ant,user", convention="hHx")
    assert problem.R.shape == (1, 6, 4, 4)
    assert_allclose(problem.R[0, 2], np.outer(H[0, 2, :, 0], H[0, 2, :, 0].conj()))


def test_the_cell_serves_even_when_it_is_the_weaker():
    problem = import_channels(R[::-1].reshape(2, 2, 3, 4, 4), "bs,cell,user,ant,ant")
    assert_is_the_network(problem, R[::-1])


def test_large_arrays_are_the_same_in_blocks(monkeypatch):
    monkeypatch.setattr("cellbeam.importing.correlating._BLOCK_ENTRIES", 80)
    assert_is_the_network(
        import_channels(H.reshape(2, 2, 3, 4, 5), "bs,cell,user,ant,sample", convention="hHx")
    )


def test_with_no_floor_each_entry_is_read_once(monkeypatch):
    blocks, entries = Correlator._blocks, []

    def counted(*arguments):
        for at, block in blocks(*arguments):
            entries.append(block.size)
            yield at, block

    monkeypatch.setattr(Correlator, "_blocks", counted)
    assert_is_the_network(import_channels(H, AXES, convention="hHx"))
    assert sum(entries) == H.size


@pytest.mark.parametrize("shape", [(2, 6), (2, 6, 1, 1), (2, 6, 3), (2, 6, 3, 5)])
def test_gains_scale_the_power_of_samples(shape):
    gains_db = np.arange(12.0).reshape(2, 6, *[1] * (len(shape) - 2)) + np.zeros(shape)
    drops = np.stack([H, H, H], axis=2)
    problem = import_channels(drops, "bs,user,2,ant,sample", convention="hHx", gain_db=gains_db)
    assert_allclose(problem.R, R * 10 ** (np.arange(12).reshape(2, 6, 1, 1) / 10))


@each_format
def test_textbook_preset(tmp_path, save):
    save(tmp_path / "setup.mat", textbook_arrays())
    assert_is_the_network(import_channels(tmp_path / "setup.mat", preset="textbook"))


@each_format
def test_one_cell_of_the_textbook_has_lost_its_last_axes(tmp_path, save):
    arrays = {key: value[..., :1, :1] for key, value in textbook_arrays().items()}
    save(tmp_path / "setup.mat", arrays)
    assert_allclose(import_channels(tmp_path / "setup.mat", preset="textbook").R, R[:1, :3])


def test_sionna_preset(tmp_path):
    np.save(tmp_path / "h.npy", H.transpose(1, 0, 2, 3).reshape(1, 6, 1, 2, 4, 1, 5))
    assert_is_the_network(import_channels(tmp_path / "h.npy", preset="sionna"), R.conj())


def test_deepmimo_preset_takes_one_array_a_bs_however_they_are_kept(tmp_path):
    first, second = H[:, :, None]
    np.save(tmp_path / "a.npy", first)
    np.save(tmp_path / "b.npy", np.asfortranarray(second))
    np.savez(tmp_path / "all.npz", bs10=second, bs2=first)
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["bs2/channel"], file["bs10/channel"], file["bs2/los"] = first, second, np.ones(6)
    for source, var in [
        ([first, second], ()),
        ([tmp_path / "a.npy", tmp_path / "b.npy"], ()),
        (tmp_path / "all.npz", ()),
        (tmp_path / "all.npz", ["bs2", "bs10"]),
        (tmp_path / "all.h5", "/bs*/channel"),
    ]:
        assert_is_the_network(import_channels(source, preset="deepmimo", var=var), R.conj())


@each_format
@pytest.mark.parametrize("var", ["cells", "data{*}.H-dl", ["data{1}.H-dl", "cells{2}"]])
def test_arrays_in_cells_and_structs(tmp_path, save, var):
    save(tmp_path / "H.mat", {"cells": list(H), "data": [{"id": "a", "H-dl": h} for h in H]})
    problem = import_channels(tmp_path / "H.mat", "user,ant,sample", convention="hHx", var=var)
    assert_is_the_network(problem)


def test_a_struct_array_in_v7_and_v73(tmp_path):
    records = np.empty((1, 2), [("H", object)])
    records["H"][0] = list(H)
    scipy.io.savemat(tmp_path / "v7.mat", {"site": records})
    save_v73(tmp_path / "v73.mat", {"site": {"H": list(H)}})
    with h5py.File(tmp_path / "v73.mat", "a") as file:
        del file["site/H"].attrs["MATLAB_class"]
    for name in ("v7.mat", "v73.mat"):
        assert_is_the_network(
            import_channels(tmp_path / name, "user,ant,sample", convention="hHx", var="site(*).H")
        )


def test_the_files_own_values_are_defaults(tmp_path):
    path, own = tmp_path / "H.mat", {"sinr_target_db": 4.0, "noise_dbm": 0.0, "max_power_w": 2.0}
    save_v7(path, {"H": H, "who": 2.0 - SERVING_BS, **own})
    problem = import_channels(path, AXES, convention="Hx", serving_bs="who", sinr_target_db=1)
    assert_array_equal(problem.serving_bs, 1 - SERVING_BS)
    assert_allclose([problem.sinr_target_db[0], problem.noise_w[0]], [1, 1e-3])
    assert_array_equal(problem.max_power_w, 2)


def test_users_with_no_path_are_named_or_dropped():
    blocked = R * np.array([1, 0, 1, 1, 0, 1])[:, None, None]
    with pytest.raises(InputError, match="no BS has any path to user 1, user 4; --drop"):
        import_channels(blocked, "bs,user,ant,ant")
    problem = import_channels(
        blocked, "bs,user,ant,ant", sinr_target_db=np.arange(6), drop_unreachable=True
    )
    assert problem.user_names == ("user 0", "user 2", "user 3", "user 5")
    assert problem.sinr_target_db.tolist() == [0, 2, 3, 5]
    assert_allclose(problem.R, R[:, [0, 2, 3, 5]])
    blocked[1, 5, 0, 0] = np.nan
    with pytest.raises(InputError, match=r"BS 1 to user 5\) contains NaN"):
        import_channels(blocked, "bs,user,ant,ant", drop_unreachable=True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"convention": None}, "channel samples need a convention"),
        ({"convention": "hx"}, "the convention must be hHx"),
        ({"axes": None}, "name the array's axes, or a preset"),
        ({"preset": "siona"}, "did you mean sionna?"),
        ({"axes": "bs,user,ant"}, "has 4 axes, [2, 6, 4, 5], but 3 are named"),
        ({"axes": "bs,user,ant,sample,sample"}, "but 5 are named"),
        ({"axes": "bs,users,ant,sample"}, "users is not a kind of axis; did you mean user?"),
        ({"axes": "bs,user,ant,subcarrier"}, "did you mean sample?"),
        ({"axes": "bs,user,ant,-1"}, "-1 is not a kind of axis"),
        ({"axes": "bs,user,ant,5"}, "has no index 5 on an axis of length 5"),
        ({"axes": "bs,user,ant,ant"}, "two ant axes of different lengths"),
        ({"axes": "bs,user,user,ant"}, "only one axis can be user"),
        ({"axes": "bs,user,sample,sample"}, "one axis must be ant"),
        ({"axes": "bs,cell,ant,sample"}, "as many cells as base stations"),
        ({"gain_db": np.zeros((6, 2))}, "it must be [2, 6], one gain for each [bs, user]"),
        ({"gain_db": np.full((2, 6), np.nan)}, "must be real decibels"),
        ({"gain_db": np.full((2, 6), 9e3)}, "R[0, 0]"),
        ({"var": "H"}, "the channels are not in a file"),
        ({"source": H[:, :0]}, "is empty"),
        ({"source": 0 * H}, "every channel is zero"),
        ({"source": [H[0], H[1, :5]], "axes": "user,ant,sample"}, "needs the same users"),
        ({"source": np.ones((1, 1, 1025, 1))}, "ant 1025, sample 1: the network has 1025 ant"),
    ],
)
def test_faults_are_named(changes, cause):
    with pytest.raises(InputError) as caught:
        import_channels(**{"source": H, "axes": AXES, "convention": "Hx"} | changes)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("arrays", "var", "cause"),
    [
        ({"A": H, "B": H}, (), "holds several arrays (A, B); name one with --var"),
        ({"A": H, "B": H}, "*", "no axis can be bs"),
        ({"H_dl": H}, "Hdl", "has no variable Hdl; did you mean H_dl?"),
        ({"H": np.array({"a": H})}, (), "H holds pickled Python objects"),
        ({"H": np.array(["a", "b"])}, "H", "H must hold numbers"),
    ],
)
def test_faults_in_a_file_name_it(tmp_path, arrays, var, cause):
    np.savez(tmp_path / "H.npz", **arrays)
    with pytest.raises(InputError) as caught:
        import_channels(tmp_path / "H.npz", AXES, convention="Hx", var=var)
    assert str(caught.value).startswith(f"{tmp_path / 'H.npz'}: ")
    assert cause in str(caught.value)
