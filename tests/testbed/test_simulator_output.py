"""Arrays as Sionna, DeepMIMO and QuaDRiGa return them: the listing, the presets and the checks."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cellbeam import InputError, import_channels, import_draws, load, solve
from tests.helpers.octave_files import save_octave_hdf5, save_octave_text
from tests.helpers.reference import shared_file
from tests.helpers.saved_arrays import MAT_WRITERS, samples, save_v7, succeed

H = samples()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def taps():
    """`[bs, user, ant, path]`, with each path 3 dB below the last."""
    rng = np.random.default_rng(1)
    return 1e-5 * (rng.normal(size=(2, 6, 4, 12, 2)) @ [1, 1j]) * 0.7 ** np.arange(12)


def subcarriers():
    return np.fft.fft(taps(), 64)


def of_paths(paths):
    """For y = Hx. By Parseval's theorem, the subcarriers' mean is the same."""
    return np.einsum("...ip,...jp->...ij", paths.conj(), paths)


def as_sionna(array):
    """`[rx, rx_ant, tx, tx_ant, …]`."""
    return array.swapaxes(0, 1)[:, None]


def pair(array):
    return np.stack([array.real, array.imag])


def per_bs(array):
    return {f"arr_{bs}": own[:, None] for bs, own in enumerate(array)}


OUTPUTS = {
    "sionna": ("sionna", {"h": as_sionna(subcarriers())[None, ..., None, :]}),
    "sionna-cir": ("sionna-cir", {"a": as_sionna(taps())[None, ..., None]}),
    "rt": ("sionna-rt", {"h": as_sionna(subcarriers())[..., None, :]}),
    "rt pair": ("sionna-rt", {"h": pair(as_sionna(subcarriers())[..., None, :])}),
    "rt cir pair": ("sionna-rt-cir", {"a": pair(as_sionna(taps())[..., None])}),
    "deepmimo": ("deepmimo", per_bs(subcarriers())),
    "deepmimo stamps": ("deepmimo", per_bs(subcarriers()[..., None] * [1, 1j, -1])),
    "deepmimo time": ("deepmimo-time", per_bs(taps())),
    "deepmimo time stamps": ("deepmimo-time", per_bs(taps()[..., None] * [1, 1j])),
}


def commands(listing):
    return [shlex.split(line) for line in re.findall(r"(?m)^  cellbeam (.*)", listing)]


@pytest.mark.parametrize("kind", OUTPUTS)
def test_the_first_reading_is_the_right_one_and_every_reading_runs(kind):
    preset, arrays = OUTPUTS[kind]
    np.savez("in.npz", **arrays)
    first, *others = commands(succeed("import", "in.npz"))
    assert preset in first
    assert "check" not in succeed(*first)
    assert_allclose(load("problem.npz").R, of_paths(taps()), rtol=1e-9)
    for words in others:
        succeed(*(word.replace("CONVENTION", "Hx") for word in words))
        assert load("problem.npz").antenna_count > 1


def test_paths_taken_for_subcarriers_and_the_reverse_are_pointed_out():
    np.savez("a.npz", **OUTPUTS["sionna-cir"][1])
    listing = succeed("import", "a.npz")
    assert re.findall(r"--preset (\S+)", listing) == ["sionna-cir", "sionna"]
    assert "3 to 5 dB" in listing
    assert "12 times too high" in succeed("import", "a.npz", "--preset", "sionna")
    np.savez("h.npz", **OUTPUTS["deepmimo"][1])
    summary = succeed("import", "h.npz", "--preset", "deepmimo-time")
    assert "64 times too low" in summary
    assert "fade independently" in summary
    (axes,) = re.findall(r"use --axes (\S+)", summary)
    assert_allclose(import_channels("h.npz", axes, preset="deepmimo").R, of_paths(taps()))


def test_a_real_pair_is_never_read_as_a_batch():
    problem = import_channels(OUTPUTS["rt pair"][1]["h"], preset="sionna")
    assert_allclose(problem.R, of_paths(taps()), rtol=1e-9)


def test_an_uplink_is_pointed_out_and_its_command_gives_the_downlink():
    np.save("up.npy", subcarriers().swapaxes(1, 2)[None, :, :, :, None, None])
    summary = succeed("import", "up.npy", "--preset", "sionna")
    (axes,) = re.findall(r"check .* uplink.* --axes (\S+)", summary)
    assert_allclose(import_channels("up.npy", axes, convention="Hx").R, of_paths(taps()))
    assert axes in commands(succeed("import", "up.npy"))[0]


@pytest.mark.parametrize("save", [*MAT_WRITERS, save_octave_text, save_octave_hdf5])
def test_quadrigas_cells_may_differ_in_paths_snapshots_and_antennas(save):
    cells, expected = np.empty((6, 2), object), np.zeros((2, 6, 4, 4), complex)
    for user, bs in np.ndindex(cells.shape):
        paths = taps()[bs, user, : 4 - bs, : 12 - user]
        cells[user, bs] = paths[None, ..., None] * [1, 1j, -1][: 3 - user % 2]
        expected[bs, user, : 4 - bs, : 4 - bs] = of_paths(paths)
    cells[5, 0], expected[0, 5] = np.empty((0, 0)), 0
    save(Path("q.mat"), {"coeff": cells})
    succeed(*commands(succeed("import", "q.mat"))[0])
    problem = load("problem.npz")
    assert problem.bs_antennas.tolist() == [4, 3]
    assert_allclose(problem.R, expected, rtol=1e-9)
    with pytest.raises(InputError, match="name its own axes first"):
        import_channels("q.mat", "sample,ant,path,sample", var="coeff", convention="Hx")


def test_a_shape_that_fits_nothing_gets_no_guess():
    save_v7(Path("a.mat"), {"H": np.ones((2,) * 9, complex)})
    listing = succeed("import", "a.mat")
    assert "No usual layout" in listing
    assert not commands(listing)


@pytest.mark.parametrize(
    ("flags", "caps_w"),
    [(("--max-power-dbm", 30), [1, 1]), (("--max-power-w", "2,inf"), [2, np.inf])],
)
def test_caps_and_a_floor(flags, caps_w):
    np.save("H.npy", H)
    layout = "--axes", "bs,user,ant,sample", "--convention", "hHx"
    summary = succeed("import", "H.npy", *layout, *flags, "--link-floor-db", 20, "--out", "p.npz")
    problem, whole = load("p.npz"), import_channels(H, "bs,user,ant,sample", convention="hHx")
    assert problem.max_power_w.tolist() == caps_w
    assert 0 < problem.removed_links < 6
    assert f"removed {problem.removed_links}" in summary
    assert_allclose(problem.R, whole.with_link_floor(20).R)


def test_a_floor_admits_a_network_whose_dense_array_is_past_the_limit(monkeypatch):
    monkeypatch.setattr("cellbeam.limits.MAX_ARRAY_BYTES", 2000)
    options = {"axes": "bs,user,ant", "convention": "Hx"}
    with pytest.raises(InputError, match="link floor"):
        import_channels(H[..., 0], **options)
    assert import_channels(H[..., 0], **options, link_floor_db=6).link_count == 6


def test_each_draw_is_its_own_problem():
    draws = np.stack([H, 2 * H[::-1]], axis=-1)
    problems = import_draws(draws, "bs,user,ant,sample,draw", convention="Hx")
    for draw, problem in enumerate(problems):
        alone = import_channels(draws, f"bs,user,ant,sample,{draw}", convention="Hx")
        assert (problem.R == alone.R).all()
        assert (problem.serving_bs == alone.serving_bs).all()
    with pytest.raises(InputError, match="import_draws"):
        import_channels(draws, "bs,user,ant,sample,draw", convention="Hx")


@pytest.mark.parametrize(
    ("name", "flags", "total_w"),
    [
        ("octave-hdf5.mat", "--sinr-target-db -6 --noise-dbm -94", 1.075),
        ("octave-text.mat", "--sinr-target-db -6 --noise-dbm -94", 1.075),
        ("sionna-cir-a.npy", "--sinr-target-db 0 --noise-dbm -92", 0.5854),
        ("deepmimo-time-domain.npz", "--sinr-target-db 0 --noise-w 64e-14", 0.2611e-3),
        ("quadriga-cell.mat", "--sinr-target-db 3 --noise-dbm -92", 0.023239),
    ],
)
def test_reference_files_give_their_powers_by_the_first_reading(name, flags, total_w):
    succeed(*commands(succeed("import", shared_file(f"faults/{name}")))[0], *flags.split())
    report = json.loads(succeed("solve", "problem.npz", "--json"))
    assert report["total_power_w"] == pytest.approx(total_w, rel=5e-4)


@pytest.mark.parametrize(
    ("name", "twin", "preset"),
    [
        ("octave-hdf5.mat", "octave-v7.mat", "textbook"),
        ("octave-text.mat", "octave-v7.mat", "textbook"),
        ("sionna-rt-pair.npy", "sionna-rt-complex.npy", "sionna-rt"),
    ],
)
def test_reference_twins_give_the_same_beams(name, twin, preset):
    one, other = (
        solve(import_channels(shared_file(f"faults/{each}"), preset=preset))
        for each in (name, twin)
    )
    assert_allclose(np.abs(np.vecdot(one.beams, other.beams)), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "antennas", "users"),
    [("deepmimo-5-axes.npz", [8, 8], 6), ("unequal-antennas.npz", [16, 8], 5)],
)
def test_reference_files_have_their_counts(name, antennas, users):
    problem = import_channels(shared_file(f"faults/{name}"), preset="deepmimo")
    assert (problem.bs_antennas.tolist(), problem.user_count) == (antennas, users)
