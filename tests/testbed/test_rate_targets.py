"""A target may be a rate wherever it may be an SINR: 1 bit/s/Hz is 0 dB, and 2 is a ratio of 3."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import testbed
from cellbeam import InputError, Problem, import_channels, import_draws, load
from tests.helpers.saved_arrays import cellbeam_here, succeed

R = np.array([[np.diag([1.0, 0.1]), np.diag([0.1, 1.0])]])
H = np.array([[[1, 0.1j], [0.1, 1]]])
RATES = {"rate_target_bps_hz": [1, 2]}
BS = "[[bs]]\nx_m = 0\ny_m = 0\n"
USER = "[[user]]\nx_m = 9\ny_m = 0\n"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scenario(text):
    Path("s.toml").write_text(text)
    return load("s.toml")


def test_python():
    links = {(0, 0): R[0, 0], (0, 1): R[0, 1]}
    for problem in (
        Problem(R, [0, 0], noise_w=1, **RATES),
        Problem.from_links(links, [0, 0], noise_w=1, **RATES),
        Problem(R, [0, 0], 7, 1).with_targets(**RATES),
        import_channels(H, "bs,user,ant", convention="Hx", **RATES),
        import_draws(H[None], "draw,bs,user,ant", convention="Hx", **RATES)[0],
    ):
        assert_allclose(problem.sinr_target, [1, 3])


def test_files():
    np.savez("p.npz", R=R, serving_bs=[0, 0], noise_w=1, **RATES)
    savemat("p.mat", {"R": R, "serving_bs": [1, 1], "noise_w": 1, **RATES})
    Path("u.csv").write_text("x_m,y_m,Rate target (bit/s/Hz)\n9,0,\n5,5,2\n")
    for problem in (
        load("p.npz"),
        load("p.mat"),
        scenario(f"rate_target_bps_hz = [1, 2]\n{BS}{USER}{USER}"),
        scenario(f"sinr_target_db = 0\n{BS}{USER}{USER}rate_target_bps_hz = 2"),
        scenario(f'rate_target_bps_hz = 1\npositions = "u.csv"\n{BS}'),
    ):
        assert_allclose(problem.sinr_target, [1, 3])
    assert_allclose(scenario('problem = "p.npz"\nrate_target_bps_hz = 3').sinr_target, 7)


def test_import_takes_the_flag_or_else_the_files_rates():
    np.savez("h.npz", H=H, **RATES)
    words = "import", "h.npz", "--axes", "bs,user,ant", "--convention", "Hx", "--out", "p.npz"
    succeed(*words)
    assert_allclose(load("p.npz").sinr_target, [1, 3])
    succeed(*words, "--rate-target-bps-hz", 3)
    assert_allclose(load("p.npz").sinr_target, 7)
    assert cellbeam_here(*words, "--rate-target-bps-hz", 3, "--sinr-target-db", 0).code == 2


def test_a_swept_rate_replaces_the_files_sinr():
    by_rate = testbed.sweep("iid", {"rate_target_bps_hz": [1]}, drops=2, workers=1, snr_db=40)
    by_sinr = testbed.sweep("iid", {"sinr_target_db": [0]}, drops=2, workers=1, snr_db=40)
    assert set(by_rate["status"]) == {"optimal"}
    assert_allclose(by_rate["total_power_w"], by_sinr["total_power_w"])


def test_both_are_refused():
    np.savez("p.npz", R=R, serving_bs=[0, 0], noise_w=1, sinr_target_db=0, **RATES)
    both = "sinr_target_db = 0\nrate_target_bps_hz = 1\n"
    for attempt in (
        lambda: Problem(R, [0, 0], 0, 1, **RATES),
        lambda: import_channels(H, "bs,user,ant", convention="Hx", sinr_target_db=0, **RATES),
        lambda: load("p.npz"),
        lambda: scenario(both + BS + USER),
        lambda: scenario(BS + USER + both),
        lambda: scenario(f'{BS}{USER}[[event]]\nat_s = 1\nuser = 0\naction = "target"\n{both}'),
        lambda: testbed.sweep("pair", RATES, drops=1, sinr_target_db=0),
    ):
        with pytest.raises(InputError, match="both sinr_target_db and rate_target_bps_hz"):
            attempt()


@pytest.mark.parametrize("rate", [0, -1, 1e6, np.nan])
def test_a_rate_out_of_range_is_refused_by_its_name(rate):
    with pytest.raises(InputError, match=r"rate_target_bps_hz\[0\] is"):
        Problem(R, [0, 0], noise_w=1, rate_target_bps_hz=rate)
