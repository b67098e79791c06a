"""`cellbeam reproduce`: each shortcut against the whole product, and the files that it writes."""

import csv
import json
import math
import re
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pytest
from matplotlib.figure import Figure

from cellbeam import solve
from cellbeam.errors import InputError
from testbed.experiments import coordination, dual_convergence, reproduction
from testbed.experiments.catalogue import catalogue
from testbed.experiments.drops import drops, first_feasible
from testbed.experiments.experiment import column
from testbed.experiments.iterations import iterations
from testbed.experiments.power_convergence import power_convergence
from tests.helpers.simulations import simulation_of


def rows_of(experiment):
    return experiment.reduce([row for job in experiment.jobs for row in job()])


def test_the_table_is_within_15_percent_of_the_papers():
    means = column(rows_of(iterations(0, 8)), "mean_iterations")
    assert means == pytest.approx([24, 28, 33, 39, 46, 56], rel=0.15)
    assert (np.diff(means) > 0).all()


def test_duals_are_monotone_from_both_sides_and_slower_when_skipped():
    rows, errors = rows_of(dual_convergence.two_cells(0)), {}
    for start, direction in {"below": 1, "above": -1}.items():
        for chance in (0.0, 0.5):
            wanted = {"start": start, "failure_probability": chance}
            shares = column(rows, "dual", **wanted) / column(rows, "optimal_dual", **wanted)
            shares = shares.reshape(-1, 4)
            assert (direction * np.diff(shares, axis=0) >= -1e-12).all()
            errors[chance] = np.abs(shares[-1] - 1).max()
        assert errors[0.0] < 1e-6 < errors[0.5] < 0.01


def test_power_reaches_the_optimum_at_every_failure_probability():
    rows = rows_of(power_convergence(0))
    final_w = column(rows, "total_power_w", iteration=rows[-1]["iteration"])
    assert final_w == pytest.approx([rows[0]["optimum_w"]] * 4, rel=1e-6)


def test_multi_cell_power_is_the_certified_optimum():
    results = [(solve(problem), problem) for problem in islice(drops([0], 4, 3, 2.0), 12)]
    assert {result.status for result, _ in results} == {"optimal", "infeasible"}
    for result, problem in results:
        assert coordination.multi_cell_power_w(problem) == pytest.approx(
            result.lower_bound_w, rel=1e-4
        )


def test_single_cell_power_is_what_single_cell_nodes_settle_on():
    problem, optimum = first_feasible(drops([0], 4, 2, 0.0))
    result = simulation_of(problem, algorithm="single-cell").run(30).result
    assert result.status == "feasible"
    assert result.total_power_w > 1.002 * optimum.total_power_w
    assert coordination.single_cell_power_w(problem) == pytest.approx(
        result.total_power_w, rel=2e-4
    )


def test_each_mean_is_over_as_many_feasible_drops_as_asked():
    rows = rows_of(coordination.coordination(0, 6))
    assert set(column(rows, "drops")) == {6}
    assert column(rows, "drops_drawn").max() > 6
    assert all(r["multi_cell_mean_w"] < r["single_cell_mean_w"] < math.inf for r in rows)


def test_results_do_not_depend_on_the_workers():
    experiments = [dual_convergence.two_cells(3), power_convergence(3)]
    tables = reproduction.measure(experiments, 2, lambda done, count: None)
    assert tables == {experiment.name: rows_of(experiment) for experiment in experiments}
    assert tables["power_convergence"] != rows_of(power_convergence(4))


@pytest.fixture(scope="module")
def smallest():
    """Every experiment, with the two quickest of the backhaul's runs, and their tables."""
    experiments = catalogue(0, 1)
    experiments[-1] = replace(experiments[-1], jobs=experiments[-1].jobs[:2])
    return experiments, {experiment.name: rows_of(experiment) for experiment in experiments}


def test_every_figure_has_data_labels_and_a_legend(smallest):
    experiments, tables = smallest
    for experiment in experiments:
        experiment.draw(figure := Figure(), tables[experiment.name])
        assert all(axes.lines and axes.get_xlabel() for axes in figure.axes)
        assert figure.axes[0].get_ylabel()
        assert figure.legends or figure.axes[0].get_legend()


def test_fast_beats_paper_and_delay_costs_time(smallest):
    _, tables = smallest
    rounds = partial(column, tables["fast_vs_paper_rounds"], "median_rounds")
    assert (rounds(algorithm="fast") < rounds(algorithm="paper")).all()
    paper_s, fast_s = column(tables["fast_vs_paper_power"], "time_s", certified=1)
    assert fast_s < paper_s
    prompt_s, delayed_s = column(tables["backhaul"], "median_time_s")
    assert prompt_s < 0.04 < delayed_s < 1


def test_the_folder_holds_all_that_its_page_shows(smallest, tmp_path):
    experiments = [experiment for experiment in smallest[0] if experiment.name == "iterations"]
    reproduction.write(experiments, smallest[1], {"seed": 0, "drops": 1}, tmp_path)

    linked = set(re.findall(r'(?:src|href)="(\w+\.\w+)"', (tmp_path / "index.html").read_text()))
    assert linked | {"index.html"} == {path.name for path in tmp_path.iterdir()}
    assert len(linked) == 3 * len(experiments) + 1
    results = json.loads((tmp_path / "results.json").read_text())
    with (tmp_path / "iterations.csv").open() as file:
        stored = {
            r["failure_probability"]: float(r["mean_iterations"]) for r in csv.DictReader(file)
        }
    assert results["iterations_vs_failure_probability"] == stored
    assert list(stored) == ["0.0", "0.1", "0.2", "0.3", "0.4", "0.5"]
    reproduction.require_folder(tmp_path)  # a second run may replace the first


def test_a_folder_that_cannot_take_the_results_is_refused(tmp_path):
    (tmp_path / "index.html").write_text("my own page")
    for folder, cause in {
        tmp_path: "not from an earlier run",
        tmp_path / "index.html": "a file",
    }.items():
        with pytest.raises(InputError, match=cause):
            reproduction.require_folder(folder)
