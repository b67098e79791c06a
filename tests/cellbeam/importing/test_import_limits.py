import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellbeam import InputError, import_channels, import_draws, load
from tests.helpers.reference import shared_file
from tests.helpers.saved_arrays import cellbeam_here

AXES = "bs,user,ant,sample"
H = 1e-5 * np.random.default_rng(0).normal(size=(3, 4, 2, 5, 2)) @ [1, 1j]


def correlations(samples):
    return np.einsum("...ks,...ls->...kl", samples, samples.conj()) / samples.shape[-1]


@pytest.mark.parametrize("floor_db", [None, 0])
def test_some_users_become_protected_receivers(floor_db):
    problem = import_channels(
        H, AXES, convention="Hx", protected=[3, 0], max_protected_w=[1, 2], link_floor_db=floor_db
    )
    assert problem.user_names == ("user 1", "user 2")
    assert problem.link_count + problem.removed_links == 6
    assert_allclose(problem.R_protected, correlations(H[:, [3, 0]]).conj())
    assert_array_equal(problem.max_protected_w, [1, 2])


def test_joint_stacks_uneven_stations_and_their_gains():
    parts, gains_db = [H[0], H[1, :, :1], H[2]], np.repeat([[0], [20], [-20]], 4, axis=1)
    caps = {"max_power_w": [1, 2, np.inf], "max_antenna_power_w": [4, 5, 6], "max_protected_w": 1}
    problem = import_channels(
        parts, AXES[3:], convention="Hx", gain_db=gains_db, joint=True, protected=[0], **caps
    )
    R = correlations(np.concatenate([parts[0], 10 * parts[1], parts[2] / 10], axis=1)).conj()
    assert_allclose(problem.R[0], R[1:])
    assert_allclose(problem.R_protected[0], R[:1])
    assert problem.max_power_w is None
    assert problem.antenna_group.tolist() == [[0, 0, 1, 2, 2]]
    assert problem.max_group_power_w.tolist() == [[1, 2, np.inf]]
    assert problem.max_antenna_power_w.tolist() == [[4, 4, 5, 6, 6]]


def test_each_draw_is_joined():
    draws = import_draws(H, "bs,user,ant,draw", convention="hHx", joint=True, max_power_w=1)
    vector = H[:, 2, :, 4].ravel()
    assert_allclose(draws[4].R[0, 2], np.outer(vector, vector.conj()))


@pytest.mark.parametrize(
    ("source", "axes", "more", "message"),
    [
        (correlations(H), "bs,user,ant,ant", {}, "phases between BSs are lost"),
        (H, "bs,user,ant,path", {}, "paths that are summed"),
        ([H[0], H[1, ..., :3]], AXES[3:], {}, "same samples"),
        (np.ones((205, 1, 5, 1)), AXES, {}, "1,025 antennas in all"),
        (H, AXES, {"link_floor_db": 20}, "link_floor_db does not go with"),
        (H, AXES, {"serving_bs": [0] * 4}, "serving_bs does not go with"),
        (H, AXES, {"antenna_group": [0, 1]}, "each BS becomes a group"),
        (H, AXES, {"protected": [0]}, "needs max_protected_w"),
        (H, AXES, {"max_protected_w": 1}, "needs receivers"),
        (H, AXES, {"protected": [0, 0]}, "each once"),
    ],
)
def test_what_cannot_be_joined_is_refused(source, axes, more, message):
    with pytest.raises(InputError, match=message):
        import_channels(source, axes, convention="hHx", joint=True, **more)


def test_the_files_limits_carry_over_or_are_named(tmp_path, caplog):
    np.savez(path := tmp_path / "h.npz", H=H, max_antenna_power_dbm=30, eirp_max=3)
    assert import_channels(path, AXES, convention="Hx").max_antenna_power_w.max() == 1
    assert "eirp_max looks like a limit" in caplog.text
    np.savez(path, H=H[0], max_antenna_power_w=1)
    import_channels([path, path], AXES[3:], convention="Hx")
    assert "max_antenna_power_w looks like a limit, but is not applied" in caplog.text


def imported(folder, source, flags):
    out = folder / "out.npz"
    cellbeam_here("import", source, "--convention", "hHx", "--out", out, *flags.split())
    return load(out)


def test_the_flags(tmp_path):
    np.save(tmp_path / "h.npy", H)
    flags = (
        f"--axes {AXES} --max-antenna-power-dbm 30 --antenna-group -1,0 --max-group-power-w 2,3,4 "
        "--protected 1 --max-protected-dbm -90"
    )
    problem = imported(tmp_path, tmp_path / "h.npy", flags)
    bounds_w = [each.bound_w for each in problem.constraints.constraints]
    assert_allclose(bounds_w, [*[1] * 6, 2, 3, 4, 1e-12])


def test_the_reference_joint_problem(tmp_path):
    flags = "--axes bs,user,ant --joint --sinr-target-db 8 --noise-w 1e-12 --max-power-w 0.044"
    problem = imported(tmp_path, shared_file("limits/joint12-channels.npy"), flags)
    expected = load(shared_file("limits/joint12.npz"))
    for key in ("R", "antenna_group", "max_group_power_w", "sinr_target_db", "noise_w"):
        assert_allclose(getattr(problem, key), getattr(expected, key), rtol=1e-9)
