"""What `--out` writes, and what it refuses to replace."""

import csv
import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from cellbeam import InputError, load
from cellbeam.files.problems import write_npz
from testbed.output.result_files import require_writable, write_outcome
from tests.helpers.commands import column
from tests.helpers.saved_arrays import cellbeam_here, save_v73

SUFFIXES = [".json", ".csv", ".npz", ".mat"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reported(*arguments):
    done = cellbeam_here(*arguments, "--json")
    assert done.code == 0, done.err
    return json.loads(done.out)


def write(report, name):
    write_outcome(SimpleNamespace(as_json=lambda: report), Path(name))


def csv_rows(name):
    with Path(name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def report():
    return reported("simulate", "pair", "--seed", 7)


def test_csv(report):
    write(report, "r.csv")
    rows = csv_rows("r.csv")
    assert [float(row["power_w"]) for row in rows] == column(report, "power_w").tolist()
    assert [float(row["beam_im_3"]) for row in rows] == column(report, "beam_im")[:, 3].tolist()
    assert [row["serving_bs"] for row in rows] == ["0", "0", "1", "1"]
    shared = {"format_version": "1", "seed": "7", "settings.algorithm": "fast", "status": "optimal"}
    assert all(row.items() >= shared.items() for row in rows)


def test_npz(report):
    write(report, "r.npz")
    with np.load("r.npz", allow_pickle=False) as file:
        saved = dict(file)
    assert_array_equal(saved["beams"], column(report, "beam_re") + 1j * column(report, "beam_im"))
    assert saved["serving_bs"].tolist() == [0, 0, 1, 1]
    assert (saved["format_version"], saved["seed"], saved["settings.tol"]) == (1, 7, 1e-4)


def test_mat_counts_from_one_in_columns_of_doubles(report):
    write(report, "r.mat")
    saved = scipy.io.loadmat("r.mat")
    assert_array_equal(saved["beams"], column(report, "beam_re") + 1j * column(report, "beam_im"))
    assert saved["serving_bs"].tolist() == [[1], [1], [2], [2]]
    assert saved["serving_bs"].dtype == float
    assert (saved["format_version"], saved["seed"], saved["settings"]["tol"]) == (1, 7, 1e-4)


def test_other_keys_and_nulls_come_through(report):
    users = [
        user | {"sinr_db": None, "name": "é" * (n + 1)} for n, user in enumerate(report["users"])
    ]
    extras = {"conflict_users": [3, 0], "target_margin_db": -2.5, "log": [{"a": 1}], "gone": []}
    for suffix in SUFFIXES:
        write(
            report | extras | {"users": users, "seed": 2**70, "lower_bound_w": None}, f"r{suffix}"
        )
    row = csv_rows("r.csv")[0]
    assert (row["target_margin_db"], row["conflict_users"], row["sinr_db"]) == (
        "-2.5",
        "[3, 0]",
        "",
    )
    with np.load("r.npz", allow_pickle=False) as file:
        plain = dict(file)
    matlab = scipy.io.loadmat("r.mat", simplify_cells=True)
    assert (plain["conflict_users"].tolist(), matlab["conflict_users"].tolist()) == ([3, 0], [4, 1])
    for saved in (plain, matlab):
        assert np.isnan([*saved["sinr_db"], saved["lower_bound_w"]]).all()
        assert saved["name"].tolist() == ["é", "éé", "ééé", "éééé"]
        assert (int(saved["seed"]), json.loads(str(saved["log"]))) == (2**70, [{"a": 1}])


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *[(name, f"'{name}") for name in ("=1+1", "+1", "-1", "@SUM(A1)", " =1", "007", "TRUE")],
        ("\t=1", "'\\t=1"),
        ("a\r=1\x1b", "a\\r=1\\x1b"),
        ("a;=1+1;", "a;'=1+1;"),
        ('東京, "café"', '東京, "café"'),
    ],
)
def test_names_stay_text_in_a_spreadsheet(report, name, cell):
    write(report | {"users": [report["users"][0] | {"name": name}]}, "r.csv")
    assert [row["name"] for row in csv_rows("r.csv")] == [cell]
    assert Path("r.csv").read_bytes().startswith(b"\xef\xbb\xbf") != name.isascii()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_replaces_an_earlier_one_whole_or_not_at_all(report, suffix, monkeypatch):
    path = Path(f"r{suffix.upper()}")
    reported("solve", "square", "--out", path)
    path.chmod(0o600)
    earlier = path.read_bytes()

    def disk_full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="no space left"):
        patch.setattr(os, "fsync", disk_full)
        write(report, path)
    assert (path.read_bytes(), list(Path().iterdir())) == (earlier, [path])
    write(report, path)
    assert path.read_bytes() != earlier
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("source", "out"),
    [("p.npz", "p.npz"), ("p.mat", "p.mat"), ("a.toml", "p.npz"), ("b.toml", "sites.csv")],
)
def test_an_input_is_never_replaced(source, out):
    write_npz(load("pair"), "p.npz")
    save_v73(Path("p.mat"), {"R": 1.0, "serving_bs": 1.0, "sinr_target_db": 0.0, "noise_w": 1.0})
    Path("sites.csv").write_text("Survey\nKind;X (m);Y (m)\nbs;0;0\nuser;9;9\n", encoding="utf-16")
    Path("a.toml").write_text('problem = "p.npz"')
    Path("b.toml").write_text('positions = "sites.csv"')
    before = Path(out).read_bytes()
    done = cellbeam_here("solve", source, "--out", out)
    assert (done.code, done.out) == (2, "")
    assert "which a result would destroy" in done.err
    assert Path(out).read_bytes() == before


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("r.xlsx", "must end in .json, .csv, .npz or .mat"),
        ("absent/r.csv", "no such file or directory"),
        ("folder.csv", "is a directory"),
        ("pipe.csv", "is not an ordinary file"),
        pytest.param("r" * 300 + ".csv", "file name too long", id="long"),
    ],
)
def test_an_unwritable_path_is_refused_beforehand(name, cause):
    Path("folder.csv").mkdir()
    os.mkfifo("pipe.csv")
    with pytest.raises(InputError, match=cause):
        require_writable(Path(name))
