"""`--association best` from the command line: files in, and who moved out."""

import json

import numpy as np
import pytest
import scipy.io

import testbed
from cellbeam import InputError, Problem, load
from cellbeam.files.problems import write_npz
from cellbeam.loading import load_scenario
from testbed.figures.history import History
from testbed.figures.report import report_figure
from testbed.output.display import verdict_line
from testbed.runners.central import solved, with_advice
from tests.helpers.saved_arrays import succeed

# One user, who needs 4 W from its own BS and 1 W from the other.
LONE = {"R": np.array([[[[0.25]]], [[[1.0]]]]), "sinr_target_db": 0, "noise_w": 1.0}
MISPLACED = """
layout = {shape = "pair"}
network = {association = "best"}
user = [{x_m = 300, y_m = 0, %s}]
"""


def lone(folder, **more):
    write_npz(Problem(**LONE, serving_bs=[0], **more), folder / "lone.npz")
    return folder / "lone.npz"


def misplaced(folder, keys):
    (folder / "s.toml").write_text(MISPLACED % keys)
    return load_scenario(folder / "s.toml")


def test_the_terminal_and_result_files_say_who_moved(tmp_path):
    best = "solve", lone(tmp_path), "--association", "best"
    printed = succeed(*best, "--out", tmp_path / "r.mat")
    assert "0 → 1" in printed
    assert "moved user 0, which saves 75.0 % of the 4 W as given" in printed
    saved = scipy.io.loadmat(tmp_path / "r.mat", squeeze_me=True)
    assert [saved[key] for key in ("given_bs", "serving_bs", "moved_users")] == [1, 2, 1]
    assert json.loads(succeed(*best, "--json"))["given_power_w"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("more", "helps"),
    [
        ({"max_power_w": 2}, True),
        ({"max_power_w": 0.5}, False),
        ({"max_power_w": 2, "allowed_bs": [[1], [0]]}, False),
    ],
)
def test_an_infeasible_problem_names_the_option_only_if_it_helps(tmp_path, more, helps):
    outcome = with_advice(solved(load_scenario(lone(tmp_path, **more)), "lone", None))
    assert outcome.result.status == "infeasible"
    assert ("--association best" in verdict_line(outcome)) == helps


@pytest.mark.parametrize("kind", [bool, float])
def test_matlab_files_hold_the_allowed_set(tmp_path, kind):
    allowed = np.array([[1], [0]], dtype=kind)
    scipy.io.savemat(tmp_path / "p.mat", LONE | {"serving_bs": 1, "allowed_bs": allowed})
    assert load(tmp_path / "p.mat").allowed_bs.tolist() == [[True], [False]]


def test_a_misspelt_allowed_set_is_refused(tmp_path):
    np.savez(tmp_path / "p.npz", **LONE, serving_bs=[0], alowed_bs=[[1], [0]])
    with pytest.raises(InputError, match="did you mean allowed_bs"):
        load(tmp_path / "p.npz")


def test_a_scenarios_user_keeps_to_its_list(tmp_path):
    for bs in (0, 1):
        result = solved(misplaced(tmp_path, f"allowed_bs = [{bs}]"), "s", None).result
        assert (result.given_bs.tolist(), result.serving_bs.tolist()) == ([bs], [bs])
    with pytest.raises(InputError, match=r"user\[0\].allowed_bs: there is no BS 2"):
        misplaced(tmp_path, "allowed_bs = [2]")
    with pytest.raises(InputError, match="lacks its serving_bs, 0"):
        misplaced(tmp_path, "allowed_bs = [1], serving_bs = 0")


def test_the_map_joins_a_user_to_the_bs_that_it_left(tmp_path):
    far = 1 - misplaced(tmp_path, "name = 'a'").problem.serving_bs[0]
    outcome = solved(misplaced(tmp_path, f"serving_bs = {far}"), "s", None)
    drawn = report_figure(outcome, History()).findobj(lambda each: "moved" in str(each.get_label()))
    ends = outcome.problem.bs_positions_m[far], [300, 0]
    np.testing.assert_allclose(drawn[0].get_segments(), [ends])


def test_a_sweep_varies_it(tmp_path):
    table = testbed.sweep(lone(tmp_path), {"association": ["given", "best"]}, drops=1, workers=1)
    np.testing.assert_allclose(table["total_power_w"], [4, 1])
