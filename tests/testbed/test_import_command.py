"""`cellbeam import`, the manual's walk-throughs, and the reference files."""

import json
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from cellbeam import load
from tests.helpers.commands import cellbeam, column
from tests.helpers.reference import ROOT, shared_file
from tests.helpers.saved_arrays import (
    cellbeam_here,
    correlations,
    samples,
    save_v7,
    save_v73,
    succeed,
    textbook_arrays,
)

H, R = samples(), correlations()
LAYOUT = "--axes", "bs,user,ant,sample", "--convention", "hHx"
PAGE = ROOT / "docs" / "channels.md"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


def test_the_manuals_examples():
    python = {}
    exec("".join(blocks("python")), python)
    save_v73(Path("setup.mat"), textbook_arrays())
    commands = [
        shlex.split(line) for line in "".join(blocks("sh")).replace("\\\n", "").splitlines()
    ]
    assert {words[0] for words in commands} == {"cellbeam"}
    assert blocks("text")[0] in [succeed(*words[1:]) for words in commands]

    with np.load("beams.npz") as saved:
        assert_allclose(np.sqrt(saved["power_w"])[:, None] * saved["beams"], python["W"], rtol=1e-6)
    saved = scipy.io.loadmat("beams.mat")
    W, serving_bs = (np.sqrt(saved["power_w"]) * saved["beams"]).T, saved["serving_bs"].ravel()
    heard_w = np.einsum("iv,vuij,jv->uv", W.conj(), R[serving_bs.astype(int) - 1], W).real
    sinr = heard_w.diagonal() / (heard_w.sum(axis=1) - heard_w.diagonal() + 10**-12.4)
    assert_allclose(10 * np.log10(sinr), -6, atol=1e-6)


@pytest.mark.parametrize(
    ("arrays", "listed", "expected"),
    [
        (textbook_arrays(), "channelGaindB  [3, 2, 2] float64", R),
        ({"-my H; x": H.transpose(1, 0, 2, 3).reshape(1, 6, 1, 2, 4, 1, 5)}, "-my H; x", R.conj()),
        ({"H": list(H[:, :, None])}, "H{2}  [6, 1, 4, 5] complex128", R.conj()),
        ({"h": H[..., 0], "pos": np.ones((6, 2))}, "pos", H[..., :1] * H[:, :, None, :, 0].conj()),
    ],
    ids=["textbook", "sionna", "deepmimo", "plain"],
)
def test_a_file_alone_is_listed_with_a_command_that_works(arrays, listed, expected):
    save_v7(Path("my file.mat"), arrays)
    listing = succeed("import", "my file.mat")
    assert listed in listing
    command = re.findall(r"^  cellbeam (.*)", listing, re.MULTILINE)[0]
    succeed(*shlex.split(command.replace("CONVENTION", "hHx")))
    assert_allclose(load("problem.npz").R, expected, rtol=1e-9)


def test_a_terminal_with_only_ascii_still_gets_its_output():
    np.savez("H.npz", café=H)
    done = cellbeam("import", "H.npz", *LAYOUT, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout.split()[1]) == (0, "caf\\xe9")


def test_names_in_a_file_cannot_steer_the_terminal():
    np.savez("H.npz", **{"\x1b[2J": H})
    for output in (succeed("import", "H.npz"), succeed("import", "H.npz", *LAYOUT)):
        assert "\\x1b[2J" in output
        assert "\x1b" not in output


@pytest.mark.parametrize(
    ("arrays", "flags", "line"),
    [
        ({"H": H[..., :2]}, LAYOUT, "own rank       2 of 4"),
        ({"H": 1e4 * H}, LAYOUT, "check          these gains show no path loss"),
        ({"H": H, "serving_bs": np.zeros(6)}, LAYOUT, "serving_bs was not used"),
        ({"R": R[::-1].reshape(2, 2, 3, 4, 4)}, ("--axes", "bs,cell,user,ant,ant"), "another BS"),
        ({"H": H * (np.arange(6) != 4)[:, None, None]}, (*LAYOUT, "--drop-unreachable"), "user 4,"),
    ],
)
def test_the_summary_shows_what_is_odd(arrays, flags, line):
    np.savez("H.npz", **arrays)
    assert line in succeed("import", "H.npz", *flags)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((*LAYOUT, "--out", "H.npz"), "H.npz: is the file being read"),
        ((*LAYOUT, "--out", "link.npz"), "link.npz: is the file being read"),
        ((*LAYOUT, "--out", "p.mat"), "must end in .npz"),
        ((*LAYOUT, "--out", "absent/p.npz"), "no such file or directory"),
        ((*LAYOUT, "--noise-w", 1, "--noise-dbm", 1), "keep one"),
        ((*LAYOUT, "--noise-w", -90, "--out", "p.npz"), "noise_w[0] is -90"),
        ((*LAYOUT[:2], "--out", "p.npz"), "need a convention"),
        (("--out", "p.npz"), "nothing was written"),
    ],
)
def test_a_refusal_changes_nothing(flags, cause, tmp_path):
    np.savez("H.npz", H=H)
    Path("link.npz").symlink_to("H.npz")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = cellbeam_here("import", "H.npz", *flags)
    assert done.code == 2
    assert cause in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def solved(path):
    report = json.loads(succeed("solve", path, "--json"))
    beams = column(report, "beam_re") + 1j * column(report, "beam_im")
    return report["total_power_w"], beams * np.exp(-1j * np.angle(beams[:, :1]))


def imported(name, flags):
    levels = "--sinr-target-db", -3, "--noise-w", 1e-12
    succeed("import", shared_file(f"files/{name}"), *flags.split(), *levels, "--out", "p.npz")
    return "p.npz"


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("native-v5.mat", None),
        ("native-v73.mat", None),
        ("single-precision.npz", None),
        ("textbook-layout.mat", "--var R --axes ant,ant,user,cell,bs --gain-db-var channelGaindB"),
        ("textbook-layout.mat", "--preset textbook"),
    ],
)
def test_reference_files_give_the_optimum_and_its_beams(name, flags):
    plain = scipy.io.loadmat(shared_file("files/native-v5.mat"))
    levels = {"sinr_target_db": -3, "noise_w": 1e-12}
    np.savez("plain.npz", R=plain["R"], serving_bs=plain["serving_bs"] - 1, **levels)
    total_w, beams = solved(imported(name, flags) if flags else shared_file(f"files/{name}"))
    assert total_w == pytest.approx(5.8048328e-4, rel=1e-7)
    assert_allclose(beams, solved("plain.npz")[1], atol=1e-5)


@pytest.mark.parametrize(
    "flags", ["--axes sample,user,sample,bs,ant,sample,sample --convention Hx", "--preset sionna"]
)
def test_reference_samples_give_the_optimum_and_its_beams(flags):
    total_w, beams = solved(imported("ofdm-samples.npy", flags))
    assert total_w == pytest.approx(6.993139e-4, rel=1e-6)
    assert_allclose(beams[0, :2], [0.4099, -0.4704 - 0.0654j], atol=1e-4)
