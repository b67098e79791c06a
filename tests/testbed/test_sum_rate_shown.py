"""The sum-rate objective in the commands: shown by `solve`, and refused by networks."""

import csv
import json
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.io

import testbed
from cellbeam import InputError, load, solve
from cellbeam.scenarios.settings import Settings
from protocol.node import Node
from testbed.figures.history import History
from testbed.figures.report import report_figure
from testbed.judging.outcome import Outcome
from tests.helpers.commands import column, sinr_db
from tests.helpers.saved_arrays import cellbeam_here, succeed

SCENARIO = """
max_power_w = 1
rate_weights = [1, 3, 1, 0.5]
layout = {shape = "pair"}
drop = {users_per_cell = 2}
network = {objective = "sum-rate"}
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    return tmp_path / "s.toml"


def test_the_rates_are_printed_and_saved(path):
    report = json.loads(succeed("solve", path, "--json", "--out", path.with_suffix(".mat")))
    with np.errstate(divide="ignore"):
        rates = np.log2(1 + 10 ** (sinr_db(load(path), report) / 10))
    np.testing.assert_allclose(column(report, "rate_bps_hz"), rates)
    assert report["sum_rate_bps_hz"] == pytest.approx(total := rates @ [1, 3, 1, 0.5])
    np.testing.assert_allclose(
        scipy.io.loadmat(path.with_suffix(".mat"))["rate_bps_hz"][:, 0], rates
    )
    text = succeed("solve", path, "--out", path.with_suffix(".csv"))
    assert f"feasible: weighted sum rate {total:.5g} bit/s/Hz" in text
    assert f"{rates[1]:.4f}" in text
    assert "target" not in text
    rows = list(csv.DictReader(path.with_suffix(".csv").read_text().splitlines()))
    assert [float(row["rate_weight"]) for row in rows] == [1, 3, 1, 0.5]


def test_the_report_draws_each_rate(path):
    result = solve(problem := load(path), objective="sum-rate")
    figure = report_figure(Outcome(result, problem, 0.0, {"objective": "sum-rate"}), History())
    (axes,) = (each for each in figure.axes if each.get_title() == "Each user's rate")
    heights = [bar.get_height() for bar in axes.patches]
    assert heights @ problem.rate_weights == pytest.approx(result.sum_rate_bps_hz)


@pytest.mark.parametrize("command", ["simulate", "run", "deploy", "deploy --target compose"])
def test_a_network_command_refuses_it(path, command):
    out = ("--out", path.parent / "made") if "deploy" in command else ()
    done = cellbeam_here(*command.split(), path, *out)
    assert done.code == 2
    assert "cannot run the objective sum-rate" in done.err
    assert not (path.parent / "made").exists()


def test_python_and_a_node_refuse_it_too(path):
    with pytest.raises(InputError, match="cannot run the objective sum-rate"):
        testbed.simulate(path)
    with pytest.raises(InputError, match="cannot run the objective sum-rate"):
        Node.__init__(Mock(), "bs0", Settings(objective="sum-rate"), {}, 0)
