"""Methods as an axis of a sweep."""

import csv
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import testbed
from cellbeam import InputError, load, solve
from cellbeam.loading import BUILTIN_FOLDER
from testbed.studies.plan import planned
from testbed.studies.report import report_figure
from tests.helpers.pages import follow
from tests.helpers.saved_arrays import cellbeam_here, succeed

pytestmark = pytest.mark.slow

OWN = """
import sys
import numpy as np

def mrt(problem):
    return np.linalg.eigh(problem.R[0])[1][:, :, -1]

def greedy(problem):
    return mrt(problem), np.full(4, problem.max_power_w[0])

def forgetful(problem):
    pass

def raises(problem):
    return 1 / 0

def leaves(problem):
    sys.exit(3)

if __name__ == "__main__":
    raise RuntimeError
"""


@pytest.fixture(autouse=True)
def _beside_a_file_of_methods(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(OWN)


def rows(name):
    with Path(name).open(newline="") as file:
        return list(csv.DictReader(file))


def drop(seed):
    text = (BUILTIN_FOLDER / "iid.toml").read_text().replace("seed = 1", f"seed = {seed}")
    Path("one.toml").write_text(text)
    return load("one.toml")


def channels(problem):
    gains, modes = np.linalg.eigh(problem.R[0])
    return modes[:, :, -1] * np.sqrt(gains[:, -1:])


def water_filled_rate(gains, budget):
    gains = np.sort(gains)[::-1]
    levels = (budget + np.cumsum(1 / gains)) / np.arange(1, len(gains) + 1)
    return np.log2(np.maximum(levels[levels > 1 / gains][-1] * gains, 1)).sum()


def test_sum_rates_match_the_textbook_and_each_method_has_a_curve():
    def equal_mrt(problem, share):
        beams = np.linalg.eigh(problem.R[0])[1][:, :, -1]
        return beams, np.full(4, share * problem.max_power_w[0])

    vary = {"method": ["cellbeam", "zf", partial(equal_mrt, share=0.25)], "snr_db": [10, 0]}
    options = {"drops": 3, "objective": "sum-rate", "out": "t.csv", "workers": 1}
    table = testbed.sweep("iid", vary, **options)
    assert table["method"][:6:2].tolist() == ["cellbeam", "zf", "equal_mrt"]
    rates = table["sum_rate_bps_hz"].reshape(3, 3, 2)
    for seed, (ours, zf, mrt) in enumerate(rates[:, :, 0]):
        H = channels(problem := drop(seed))
        gram = H.conj() @ H.T
        assert zf == pytest.approx(water_filled_rate(1 / np.diag(np.linalg.inv(gram)).real, 10))
        heard = 2.5 * np.abs(gram) ** 2 / np.diag(gram).real
        sinr = np.diag(heard) / (heard.sum(axis=1) - np.diag(heard) + 1)
        assert mrt == pytest.approx(np.log2(1 + sinr).sum())
        assert ours == pytest.approx(solve(problem, objective="sum-rate").sum_rate_bps_hz)
    written = Path("t.csv").read_bytes()
    testbed.sweep("iid", vary, **options)
    assert Path("t.csv").read_bytes() == written

    with ExitStack() as files:
        plan = planned("iid", vary, 3, "solve", {"objective": "sum-rate"}, None, files)
    (axes,) = report_figure(Path("t.csv"), plan, "sum_rate_bps_hz").axes
    assert [line.get_label() for line in axes.lines] == ["cellbeam", "zf", "equal_mrt"]
    assert_allclose([line.get_ydata() for line in axes.lines], rates.mean(axis=0)[:, ::-1])


def test_a_method_that_fails_loses_only_its_own_rows_and_the_table_goes_on():
    causes = {
        "zf": "needs an antenna for each user",
        "own.py:greedy": "exceed a limit, cap of bs0: 40 W for 10 W",
        "own.py:forgetful": "returned None",
        "own:raises": "ZeroDivisionError",
        "own.py:leaves": "SystemExit",
    }
    words = "sweep", "iid", "--drops", 2, "--out", "t.csv", "--workers", 1, "--vary", "antennas=3"
    words += "--vary", f"method=cellbeam,mrt,own.py:mrt,{','.join(causes)}"
    words += "--vary", "objective=min-power,max-min,sum-rate"
    succeed(*words, "--report", "r.png")
    found = {(row["method"], row["objective"], row["drop"]): row for row in rows("t.csv")}
    assert len(found) == 48
    for (method, *run), row in found.items():
        assert (row["status"] == "failed", row["format_version"]) == (method in causes, "2")
        assert causes.get(method, "") in row["reason"]
        if method == "own.py:mrt":
            rates = (float(each["sum_rate_bps_hz"] or 0) for each in (row, found["mrt", *run]))
            assert next(rates) == pytest.approx(next(rates), rel=1e-6)

    whole = Path("t.csv").read_text()
    Path("t.csv").write_text("".join(whole.splitlines(keepends=True)[:-3]))
    assert "45 were there already" in succeed(*words)
    assert Path("t.csv").read_text() == whole
    Path("own.py").write_text(OWN.replace("1 / 0", "mrt(problem)"))
    assert cellbeam_here(*words).code == 2
    assert Path("t.csv").read_text() == whole


@pytest.mark.parametrize(
    ("methods", "options", "cause"),
    [
        (["mmse"], {}, "must be cellbeam, mrt"),
        (["gone.py:f"], {}, "method gone.py:f: FileNotFoundError"),
        (["own.py:absent"], {}, "has no attribute 'absent'"),
        (["own.py:np"], {}, "np is not a function"),
        (["no_such_module:f"], {}, "No module named"),
        ([lambda _: 1, lambda _: 2], {}, "two are called <lambda>"),
        (["zf"], {"using": "simulate"}, "leave out --using simulate"),
        (["zf"], {"admit": True}, "leave out admit"),
        (["zf"], {"association": "best"}, "leave out association"),
    ],
)
def test_a_slip_is_refused_before_any_run(methods, options, cause):
    with pytest.raises(InputError, match=cause):
        testbed.sweep("iid", {"method": methods}, drops=1, out="t.csv", **options)
    assert not Path("t.csv").exists()


def test_the_tutorial_runs():
    follow("study-baselines.md", {"--drops 100": "--drops 2"})
    assert len(Path("mine.py").read_text(encoding="utf-8").splitlines()) <= 10
    assert {path.name for path in Path().glob("*.png")} == {"rates.png", "mine.png"}
    found = rows("mine.csv")
    assert {row["status"] for row in found} == {"feasible"}
    rates = np.array([float(row["sum_rate_bps_hz"]) for row in found]).reshape(2, 5, 6)
    assert (rates <= rates[:, :, :1] * (1 + 1e-6)).all()
    H = channels(drop(1))
    two = H[np.argsort(np.linalg.norm(H, axis=1))[-2:]]
    gains = 1 / np.diag(np.linalg.inv(two.conj() @ two.T)).real
    assert rates[1, 2, 5] == pytest.approx(water_filled_rate(gains, 10))
