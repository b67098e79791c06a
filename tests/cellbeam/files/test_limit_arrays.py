import numpy as np
import pytest
from scipy.io import savemat

from cellbeam import InputError, Problem, constraints, load
from cellbeam.files.draws import dump_draws, open_draws
from cellbeam.files.problems import write_npz

PLAIN = {
    "R": np.tile(np.eye(2), (2, 2, 1, 1)),
    "serving_bs": np.array([0, 1]),
    "sinr_target_db": -5,
    "noise_w": 1e-3,
}
LIMITS = {
    "max_antenna_power_w": [[1, 2], [np.inf, 4]],
    "antenna_group": np.array([[0, 1], [-1, 0]]),
    "max_group_power_w": [[5, 6], [7, 8]],
    "R_protected": np.tile([[1, 1j], [-1j, 1]], (2, 1, 1, 1)),
    "max_protected_w": [0.5],
}


def assert_has_the_limits(problem):
    for key in constraints.KEYS:
        np.testing.assert_array_equal(getattr(problem, key), LIMITS[key])


def loaded(folder, **more):
    np.savez(folder / "p.npz", **PLAIN, **more)
    return load(folder / "p.npz")


@pytest.mark.parametrize(("floor_db", "plain_version"), [(None, 1), (30, 2)])
def test_only_a_file_with_limits_gets_the_new_version(tmp_path, floor_db, plain_version):
    for more, version in (({}, plain_version), (LIMITS, 3)):
        problem = Problem(**PLAIN, **more)
        write_npz(problem.with_link_floor(floor_db) if floor_db else problem, tmp_path / "p.npz")
        with np.load(tmp_path / "p.npz") as saved:
            assert saved["format_version"] == version
    assert_has_the_limits(load(tmp_path / "p.npz"))


def test_draws_keep_limits(tmp_path):
    with (tmp_path / "d.npz").open("wb") as file:
        dump_draws([Problem(**PLAIN, **LIMITS)], file)
    with open_draws(tmp_path / "d.npz") as draws:
        assert_has_the_limits(draws.problem(0))


def test_matlab_counts_groups_from_one(tmp_path):
    ones = {"serving_bs": [1, 2], "antenna_group": LIMITS["antenna_group"] + 1}
    savemat(tmp_path / "p.mat", PLAIN | LIMITS | ones)
    assert_has_the_limits(load(tmp_path / "p.mat"))
    savemat(tmp_path / "p.mat", PLAIN | LIMITS | {"serving_bs": [1, 2]})
    with pytest.raises(InputError, match=r"antenna_group\(2, 1\) is -1; a .mat file counts"):
        load(tmp_path / "p.mat")


@pytest.mark.parametrize("caps_w", [3.0, [[3.0, 3.0]], [[3.0], [3.0]]])
def test_matlab_gives_scalars_and_vectors_two_axes(tmp_path, caps_w):
    more = {"serving_bs": [1, 2], "antenna_group": [[1, 3], [2, 0]], "max_group_power_w": caps_w}
    savemat(tmp_path / "p.mat", PLAIN | more | {"max_antenna_power_w": []})
    assert [each.bound_w for each in load(tmp_path / "p.mat").constraints.constraints] == [3] * 3


def test_matlab_drops_the_axes_of_single_antennas(tmp_path):
    more = {"R": np.ones((2, 2)), "serving_bs": [1, 2], "R_protected": [[1.0], [2.0]]}
    savemat(tmp_path / "p.mat", PLAIN | more | {"max_protected_dbm": 0})
    problem = load(tmp_path / "p.mat")
    assert problem.R_protected.shape == (2, 1, 1, 1)
    assert problem.max_protected_w == pytest.approx([1e-3])


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("max_antena_power_w", "did you mean max_antenna_power_w?"),
        ("maxAntennaPower", "did you mean max_antenna_power_w or max_antenna_power_dbm?"),
        ("max_antenna_power_mw", "convert the value from mW to watts"),
        ("antenna_groups", "did you mean antenna_group?"),
        ("r_protected", "did you mean R_protected?"),
        ("max_protected_dbw", "convert the value from dBW"),
    ],
)
def test_a_near_miss_is_refused(tmp_path, name, advice):
    with pytest.raises(InputError) as error:
        loaded(tmp_path, **{name: 1.0})
    assert f"unknown array {name}; {advice}" in str(error.value)


@pytest.mark.parametrize(
    "name",
    ["Pmax", "per_antenna_power", "interference_limit", "max_eirp_dbm", "max_beam_power_w", "caps"],
)
def test_what_looks_like_a_limit_is_named(tmp_path, caplog, name):
    loaded(tmp_path, max_power_w=1, **{name: 1.0})
    assert f"{name} looks like a limit, but is not applied" in caplog.text


def test_unrelated_arrays_pass(tmp_path, caplog):
    loaded(tmp_path, max_iterations=1, capacity=1, antennas=2, power_w=1, group=1)
    assert not caplog.text
