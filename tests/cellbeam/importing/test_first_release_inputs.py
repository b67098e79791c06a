"""Inputs that the first release read, and those on which the releases disagree."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cellbeam import InputError, import_channels, load, solve
from tests.helpers.octave_files import save_octave_hdf5, save_octave_text
from tests.helpers.reference import shared_file
from tests.helpers.saved_arrays import MAT_WRITERS, SERVING_BS, correlations, samples

H, R = samples(), correlations()
PROBLEM = {"R": R, "serving_bs": SERVING_BS, "sinr_target_db": -3, "noise_w": 1e-12}


@pytest.mark.parametrize("save", [*MAT_WRITERS, save_octave_text, save_octave_hdf5])
@pytest.mark.parametrize("var", [(), "c", "c{1}"])
def test_a_lone_cell_may_wrap_the_whole_array(save, var, tmp_path):
    for array, axes in [(H, "bs,user,ant,sample"), (H.transpose(2, 0, 1, 3), "ant,bs,user,sample")]:
        save(tmp_path / "c.mat", {"c": [array]})
        assert_allclose(import_channels(tmp_path / "c.mat", axes, convention="hHx", var=var).R, R)


def test_a_lone_cell_may_still_be_one_link(tmp_path):
    save_octave_text(tmp_path / "c.mat", {"coeff": [H[0, :1]]})
    assert_allclose(import_channels(tmp_path / "c.mat", preset="quadriga").R, 5 * R[:1, :1].conj())


def test_the_reference_cell():
    path = shared_file("faults/one-cell.mat")
    problem = import_channels(path, "bs,user,ant,sample", convention="Hx")
    assert (problem.bs_count, problem.user_count) == (2, 3)
    assert solve(problem).total_power_w == pytest.approx(0.75157e-3, rel=1e-5)


@pytest.mark.parametrize("key", ["bs_azimuths_deg", "bs_antennas"])
@pytest.mark.parametrize("own", [np.ones((2, 3)), [1, 2, 3], [1000, 2000], ["north", "south"]])
def test_a_users_own_array_by_a_later_name_is_ignored(key, own, tmp_path, caplog):
    np.savez(tmp_path / "p.npz", **PROBLEM, **{key: own})
    problem = load(tmp_path / "p.npz")
    assert (problem.bs_azimuths_deg, problem.bs_antennas.tolist()) == (None, [4, 4])
    assert f"{key} is ignored" in caplog.text


def test_azimuths_are_read_beside_a_name_that_is_like_theirs(tmp_path, caplog):
    np.savez(tmp_path / "like.npz", **PROBLEM, bs_azimuth_deg=[30, 150])
    np.savez(tmp_path / "ours.npz", **PROBLEM, bs_azimuths_deg=[30, 150])
    assert load(tmp_path / "like.npz").bs_azimuths_deg is None
    assert load(tmp_path / "ours.npz").bs_azimuths_deg.tolist() == [30, 150]
    assert not caplog.text


def test_octaves_reversed_axes_are_offered(tmp_path, caplog):
    save_octave_hdf5(path := tmp_path / "a.mat", {"H": H})
    assert import_channels(path, "sample,ant,user,bs", convention="hHx").bs_count == 5
    assert "would give bs 2, user 6, ant 4, sample 5" in caplog.text
    axes, var = re.search(r"--axes (\S+), or these axes with --var (\S+)\.", caplog.text).groups()
    caplog.clear()
    assert_allclose(import_channels(path, axes, convention="hHx", var="H").R, R)
    assert_allclose(import_channels(path, "sample,ant,user,bs", convention="hHx", var=var).R, R)
    assert not caplog.text


def test_axes_that_fit_only_reversed_are_refused_with_the_others(tmp_path):
    save_octave_hdf5(path := tmp_path / "a.mat", {"R": R})
    with pytest.raises(InputError, match=r"different lengths.* use --axes bs,user,ant,ant\."):
        import_channels(path, "ant,ant,user,bs")


@pytest.mark.parametrize("var", ["bs*/value", ["s/value/a/value", "/s/value/b/value"]])
def test_octaves_inner_names_in_patterns_and_structs(var, tmp_path):
    arrays = {"bs1": H[0], "bs2": H[1], "s": {"a": H[0], "b": H[1]}}
    save_octave_hdf5(path := tmp_path / "a.mat", arrays)
    assert_allclose(import_channels(path, "sample,ant,user", convention="hHx", var=var).R, R)


def test_the_reference_file_with_reversed_axes(caplog):
    path = shared_file("faults/octave-reversed.mat")
    assert import_channels(path, "sample,ant,user,bs", convention="Hx").bs_count == 9
    assert "would give bs 2, user 3, ant 4, sample 9" in caplog.text


def test_a_real_batch_of_two_is_a_pair_and_the_other_reading_is_offered(caplog):
    batch = np.stack([H.real, H.imag]).swapaxes(1, 2)[:, :, None, :, :, None]
    assert_allclose(import_channels(batch, preset="sionna").R, R.conj())
    (axes,) = re.findall(r"two samples instead, use --axes (\S+)", caplog.text)
    assert_allclose(import_channels(batch, axes, preset="sionna").R, R.real / 2)
    caplog.clear()
    import_channels(batch, preset="sionna-rt")
    assert not caplog.text
