"""Each limit's use and price, wherever a result goes."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import testbed
from cellbeam import load, solve
from cellbeam.loading import load_scenario
from testbed.figures.history import History
from testbed.figures.report import report_figure
from testbed.judging.outcome import Outcome
from testbed.output.display import limits_summary
from tests.helpers.dashboards import PROTECTED_PAIR, Watched
from tests.helpers.saved_arrays import succeed

DEAREST = "protected receiver 0"
ENDS = "json", "npz", "mat", "csv"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "s.toml").write_text(PROTECTED_PAIR)
    return tmp_path / "s.toml"


def outcome_of(problem):
    return Outcome(solve(problem), problem, 0.0, {"tol": 1e-8})


@pytest.mark.parametrize("command", ["solve", "simulate"])
def test_the_price_is_the_slope_of_a_sweep(path, command):
    result = json.loads(succeed(command, path, "--json"))
    dearest, *others = result["limits"]
    assert (dearest["kind"], dearest["bs"], len(others)) == ("protected receiver", None, 8)
    beams = np.array([np.add(u["beam_re"], np.multiply(1j, u["beam_im"])) for u in result["users"]])
    for each in others:  # each BS has one user
        sent_w = result["users"][each["bs"]]["power_w"] * abs(beams[each["bs"]]) ** 2
        assert each["use_w"] == pytest.approx(sent_w[each["number"]], rel=1e-9)

    bounds_w = dearest["bound_w"] * np.array([0.999, 1.001])
    table = testbed.sweep(path, {"protected[0].max_protected_w": bounds_w}, drops=1, workers=1)
    slope = np.diff(table["total_power_w"]) / np.diff(bounds_w)
    assert dearest["price"] == pytest.approx(-slope[0], rel=0.02)


def test_result_files_hold_them(path):
    shown = [succeed("solve", path, "--out", path.with_suffix(f".{end}")) for end in ENDS]
    assert f"the dearest is {DEAREST}, and 1 % more of it saves" in shown[0]
    listed = json.loads(path.with_suffix(".json").read_text())["limits"]
    arrays = np.load(path.with_suffix(".npz"))
    matlab = scipy.io.loadmat(path.with_suffix(".mat"), simplify_cells=True)["limits"]
    for key, first in (("bs", 1), ("number", 1), ("bound_w", 0), ("use_w", 0), ("price", 0)):
        expected = np.array([each[key] for each in listed], float)
        assert_allclose(arrays[f"limits.{key}"], expected)
        assert_allclose(matlab[key], expected + first)
    row = next(csv.DictReader(path.with_suffix(".csv").read_text("utf-8-sig").splitlines()))
    assert float(row["limits.protected_receiver_0.price"]) == listed[0]["price"]


def test_the_report_draws_the_dearest_first(path):
    figure = report_figure(outcome_of(load(path)), History())
    cost, use = figure.subfigs[2].axes
    assert cost.get_yticklabels()[0].get_text() == DEAREST
    assert sum(bar.get_width() for bar in cost.patches) == pytest.approx(1)
    assert use.patches[0].get_width() == pytest.approx(1, abs=1e-4)


def test_the_remains_of_a_price_do_not_make_a_slack_limit_dear(path):
    path.write_text(PROTECTED_PAIR.replace("-101", "-95"))
    outcome = outcome_of(load(path))
    limits = tuple(replace(each, price=1e-12) for each in outcome.result.limits)
    outcome = replace(outcome, result=replace(outcome.result, limits=limits))
    assert limits_summary(outcome).startswith("9, none with a price; the fullest is antenna")


def test_the_dashboard_lists_them(path):
    dearest = Watched(load_scenario(path), 1.0).picture["limits"]["dearest"]
    assert (dearest[0]["label"], len(dearest)) == (DEAREST, 9)
    assert dearest[0]["used"] == pytest.approx(1, abs=1e-3)
    assert Watched("pair", 0.1).picture["limits"] is None
