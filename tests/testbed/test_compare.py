import contextlib
import io
import re

import numpy as np
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

import cellbeam
from cellbeam import InputError
from cellbeam.files.designs import read_design
from cellbeam.loading import BUILTIN_FOLDER, load_scenario
from testbed.cli.app import app
from testbed.comparing.entries import compared
from testbed.comparing.figure import comparison_figure
from tests.helpers.commands import column, strict_json
from tests.helpers.networks import correlations
from tests.helpers.reference import ROOT


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(*words):
    done = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def reported(*words):
    return strict_json(printed(*words, "--json"))


def by_method(*words):
    return {each["method"]: each for each in reported("compare", *words)["methods"]}


def save_crowded(**more):
    """bs0 has three users for its two antennas, and user 3 is nearer to it than to its own BS."""
    R = correlations(np.random.default_rng(3), (2, 4), 2, 1)
    R *= np.array([[1, 1, 1, 1], [0.01, 0.01, 0.01, 0.01]])[:, :, None, None]
    given = {"sinr_target_db": -10.0, "noise_w": 0.01, "max_power_w": 5.0} | more
    np.savez("crowded.npz", R=R, serving_bs=[0, 0, 0, 1], **given)
    return "crowded.npz"


def test_compare_lists_every_method_as_the_library_gives_it():
    methods, problem = by_method("pair", "--draws", 500), cellbeam.load("pair")
    assert [*methods] == ["cellbeam", "mrt", "zf", "rzf", "slnr", "single-cell"]
    assert methods.pop("cellbeam")["status"] == "optimal"
    for name, method in methods.items():
        design = cellbeam.baseline(problem, name)
        score = cellbeam.evaluate(problem, design.beams, design.power_w, draws=500)
        assert (method["status"], method["excess_db"] > 0) == ("feasible", True)
        np.testing.assert_allclose(column(method, "outage"), score.outage)
        np.testing.assert_allclose(
            column(method, "sinr_percentiles_db").T, score.sinr_percentiles_db
        )


@pytest.mark.parametrize(
    ("objective", "merit"),
    [("max-min", "target_margin_db"), ("sum-rate", "weighted_sum_rate_bps_hz")],
)
def test_no_baseline_beats_the_solver_and_zero_forcing_says_why_not(objective, merit):
    words = save_crowded(rate_weights=[1, 2, 3, 0]), "--objective", objective, "--draws", 0
    methods = by_method(*words)
    assert methods.pop("zf")["status"] is None
    assert max(each[merit] for each in methods.values()) <= methods["cellbeam"][merit] + 1e-3
    assert "zf: zero forcing needs an antenna for each user" in printed("compare", *words)


def test_an_infeasible_problem_is_still_compared_and_drawn(tmp_path):
    methods = by_method(save_crowded(sinr_target_db=20.0), "--report", "sinr.svg")
    assert [methods[name]["status"] for name in ("cellbeam", "mrt")] == ["infeasible", "overloaded"]
    assert methods["mrt"]["target_margin_db"] < methods["cellbeam"]["target_margin_db"] < 0
    assert "mrt: overloaded" in (tmp_path / "sinr.svg").read_text()


def test_baselines_get_the_users_that_the_solver_admits(tmp_path):
    text = (BUILTIN_FOLDER / "pair.toml").read_text().replace("= -10", "= 30")
    (tmp_path / "hard.toml").write_text(f'{text}[network]\nadmit = true\nassociation = "best"\n')
    admitted = column(reported("solve", "hard.toml"), "admitted")
    assert not admitted.all()
    ours = by_method("hard.toml", "--draws", 0)["cellbeam"]
    assert (column(ours, "user").tolist(), ours["meets_targets"]) == (
        [*admitted.nonzero()[0]],
        True,
    )


def test_the_drawn_distribution_crosses_the_target_at_the_outage():
    comparison = compared(load_scenario("pair"), "pair", 2000, 0, print)
    curves = comparison_figure(comparison).axes[1].lines
    for entry, curve in zip(comparison.entries, curves, strict=False):
        assert np.interp(-10, *curve.get_data()) == pytest.approx(entry.score.mean_outage, abs=0.01)


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_every_result_format_is_scored_at_its_own_association(suffix):
    words = "solve", save_crowded(), "--association", "best", "--out", f"result.{suffix}"
    result = reported(*words)
    assert result["moved_users"] == [3]
    score = reported("evaluate", "crowded.npz", f"result.{suffix}", "--draws", 0)
    np.testing.assert_allclose(column(score, "sinr_db"), -10, atol=1e-6)
    assert score["optimum_power_w"] == pytest.approx(result["total_power_w"])


@pytest.mark.parametrize("folder", ["data", "cf87606"])
def test_the_releases_result_files_are_read(folder):
    path = ROOT / "tests" / "release" / folder / "result.json"
    first = read_design(path, 1024)
    for suffix in (".csv", ".npz", ".mat"):
        for ours, theirs in zip(first, read_design(path.with_suffix(suffix), 1024), strict=True):
            np.testing.assert_allclose(np.ravel(ours), np.ravel(theirs))


def test_plain_arrays_and_sorted_rows_give_the_same_score(tmp_path):
    best = cellbeam.solve(cellbeam.load("pair"))
    np.savez("plain.npz", beams=best.beams, power_w=best.power_w)
    savemat("plain.mat", {"beams": 2 * best.beams, "power_w": best.power_w / 4})
    np.save("sent.npy", best.beams * np.sqrt(best.power_w)[:, None])
    printed("solve", "pair", "--out", "sorted.csv")
    header, *rows = (tmp_path / "sorted.csv").read_text().splitlines()
    (tmp_path / "sorted.csv").write_text("\n".join([header, *reversed(rows)]))
    for name in ("plain.npz", "plain.mat", "sent.npy", "sorted.csv"):
        score = reported("evaluate", "pair", name, "--draws", 0)
        np.testing.assert_allclose(column(score, "power_w"), best.power_w)
        assert score["meets_targets"]
    assert "over 10,000 draws" in printed("evaluate", "pair", "plain.npz")


def test_own_samples_with_a_user_who_has_left(tmp_path):
    event = '[[event]]\nat_s = 1\nuser = 1\naction = "leave"\n'
    (tmp_path / "left.toml").write_text((BUILTIN_FOLDER / "pair.toml").read_text() + event)
    printed("solve", "left.toml", "--out", "result.json")
    samples = np.zeros((2, 2, 4, 4), complex)
    samples[0, 1, 3] = 1.0
    savemat("channels.mat", {"H": samples})
    words = "evaluate", "left.toml", "result.json", "--samples", "channels.mat"
    score = reported(*words)
    assert column(score, "user").tolist() == [0, 2, 3]
    assert (column(score, "ergodic_rate_bps_hz") > 0).tolist() == [False, False, True]
    assert "over 2 draws" in printed(*words)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"W": np.eye(4)}, "no variable beams.*holds W"),
        ({"beams": np.eye(4), "p": np.ones(4)}, "no variable power_w"),
        ({"beams": np.eye(3)}, r"must be \[U, N\] = \[4, 4\]"),
        ({"beams": np.eye(4), "format_version": 2}, "upgrade Cellbeam"),
        ({"beams": np.eye(4), "serving_bs": [1, 1, 2, 2]}, "serving_bs"),
        ('{"users": [{"beam_re": [1], "beam_im": [0]}]}', r"users\[0\] has no power_w"),
        ('{"users": ', "is not JSON"),
        ("power_w,beam_re_0\n1,1\n", "line 2 has no beam_im_0"),
        ("user,power_w,beam_re_0,beam_im_0\n0,1,1,0\n0,1,1,0\n", "each of 0 to 1 once"),
    ],
)
def test_a_bad_design_names_its_file_and_the_cause(tmp_path, content, cause):
    with (tmp_path / "design").open("wb") as file:
        file.write(content.encode()) if isinstance(content, str) else np.savez(file, **content)
    with pytest.raises(InputError, match=f"^design: .*{cause}"):
        printed("evaluate", "pair", "design")


def test_the_pages_example_prints_what_it_shows():
    page = (ROOT / "docs" / "compare.md").read_text()
    code, shown = re.findall(r"```(?:python|text)\n(.*?)```", page, re.S)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, {})
    assert output.getvalue() == shown
