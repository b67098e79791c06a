"""Instantaneous channels, against the moments of their distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import testbed
from cellbeam import InputError, load, solve
from cellbeam.files.problems import write_npz

ONE_SPOT = "[[bs]]\nx_m = 0\ny_m = 0\n" + "[[user]]\nx_m = 80\ny_m = 60\n" * 2000
CELLS = '[layout]\nshape = "square"\nantennas = [2, 4, 4, 3]\n[drop]\nusers_per_cell = 2\n'
IID = '[layout]\ncells = 3\n[drop]\nusers_per_cell = {}\n[channel]\nmodel = "iid"\n'
RAYLEIGH = '[channel]\nfading = "rayleigh"\n'


@pytest.fixture
def scenario(tmp_path):
    def loaded(text):
        (tmp_path / "s.toml").write_text(text)
        return load(tmp_path / "s.toml")

    return loaded


def test_rayleigh_draws_have_the_models_mean_and_exponential_gains(scenario):
    spread = "angular_spread_deg = 15\n"
    mean = scenario(f"{ONE_SPOT}[channel]\n{spread}").R[0, 0] * 1e6
    draws = scenario(ONE_SPOT + RAYLEIGH + spread).R[0] * 1e6
    assert set(np.linalg.matrix_rank(draws, tol=1e-9)) == {1}
    assert_allclose(draws.mean(axis=0), mean, atol=4 / np.sqrt(2000))
    assert stats.kstest(draws[:, 2, 2].real, "expon").pvalue > 0.01


def test_rician_draws_have_a_ray_from_the_users_bearing(scenario):
    keys = '[channel]\nmodel = "uncorrelated"\nfading = "rician"\nrician_k_db = 6\n'
    draws, factor = scenario(ONE_SPOT + keys).R[0] * 1e6, 10**0.6
    ray = np.exp(1j * np.pi * np.arange(4) * 0.6)
    mean = (factor * np.outer(ray, ray.conj()) + np.eye(4)) / (factor + 1)
    assert_allclose(draws.mean(axis=0), mean, atol=0.06)
    scaled = 2 * (factor + 1) * draws[:, 1, 1].real
    assert stats.kstest(scaled, stats.ncx2(2, 2 * factor).cdf).pvalue > 0.01


def test_iid_entries_have_unit_variance_and_snr_sets_the_caps(scenario):
    problem = scenario("snr_db = 20\nnoise_w = 2\n" + IID.format(400) + "cross_gain_db = -10")
    is_own = np.arange(3)[:, None] == problem.serving_bs
    assert_allclose(problem.R[is_own].mean(axis=0), np.eye(4), atol=0.12)
    assert_allclose(problem.R[~is_own].mean(axis=0), 0.1 * np.eye(4), atol=0.012)
    gains = np.trace(problem.R[is_own], axis1=1, axis2=2).real
    assert stats.kstest(gains, stats.gamma(4).cdf).pvalue > 0.01
    assert_allclose(problem.max_power_w, [200] * 3)


def test_fading_moves_nobody_and_a_floor_changes_no_draw(scenario):
    receiver = "[[protected]]\nx_m = 900\ny_m = 900\nmax_protected_w = 1\n"
    means, draw = scenario(CELLS + receiver), scenario(CELLS + receiver + RAYLEIGH)
    assert_array_equal(draw.user_positions_m, means.user_positions_m)
    assert set(np.linalg.matrix_rank(draw.R_protected[:, 0] * 1e9, tol=1e-9)) == {1}
    floored = scenario(CELLS + RAYLEIGH + "link_floor_db = 15").to_links()
    assert 8 <= len(floored) < 32
    for link, matrix in floored.items():
        assert_allclose(matrix, draw.to_links()[link], rtol=1e-9)
    assert not np.allclose(scenario("seed = 1\n" + IID.format(1)).R, scenario(IID.format(1)).R)


def test_a_problem_files_matrices_fade_as_its_scenario_does(scenario, tmp_path):
    write_npz(scenario(CELLS), tmp_path / "p.npz")
    stored = scenario('problem = "p.npz"\nsnr_db = 120\n' + RAYLEIGH)
    assert_allclose(stored.R, scenario(CELLS + RAYLEIGH).R, rtol=1e-6)
    assert_allclose(stored.max_power_w, 1)


def test_a_network_runs_on_a_draw(scenario, tmp_path):
    event = '[[event]]\nat_s = 0.2\nuser = 0\naction = "target"\nrate_target_bps_hz = 1\n'
    problem = scenario("noise_w = 1\n" + IID.format(2) + event)
    result = testbed.simulate(tmp_path / "s.toml")
    least_w = solve(problem.with_targets([0] + [-10] * 5)).total_power_w
    assert (result.status, result.total_power_w) == ("optimal", pytest.approx(least_w, rel=1e-3))


MOVE = '[[event]]\nat_s = 1\nuser = 0\naction = "move"\npath_m = [[0, 9]]\nspeed_mps = 1\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CELLS + RAYLEIGH + MOVE, "cannot move under fading"),
        (CELLS + '[channel]\nfading = "rician"', "needs rician_k_db"),
        (CELLS + RAYLEIGH + "rician_k_db = 3", "rician_k_db has no effect"),
        (CELLS + RAYLEIGH + "cross_gain_db = -3", "cross_gain_db has no effect"),
        (IID.format(1) + "shadowing_db = 8", "shadowing_db has no effect"),
        ("snr_db = 1\nmax_power_dbm = 1\n" + CELLS, "both snr_db and max_power_dbm"),
        ("snr_db = 1\nnoise_w = [1, 2, 3]\n" + IID.format(1), "needs one noise"),
        ('problem = "p.npz"\n[channel]\nmodel = "iid"', "only fading"),
    ],
)
def test_refusals(scenario, text, cause):
    with pytest.raises(InputError, match=cause):
        scenario(text)
