"""Problems that are held as links: sparse ones, and those whose base stations differ in size."""

import pickle

import numpy as np
import pytest
import scipy.io

from cellbeam import InputError, Problem, certify, load, solve
from cellbeam.files.problems import write_npz
from cellbeam.maths import pencil
from cellbeam.scenarios.scenario import build_scenario
from cellbeam.scenarios.schema import ScenarioFile
from tests.helpers import networks
from tests.helpers.commands import assert_optimum, cellbeam, cellbeam_json
from tests.helpers.networks import assert_infeasible, assert_optimal, contents, correlations
from tests.helpers.sdp import sdp_total_power_w
from tests.helpers.simulations import simulation_of


def unequal(seed=0, target_db=0.0, caps_w=None):
    rng, serving_bs = np.random.default_rng(seed), [0, 1, 0, 2, 0, 1]
    links = {
        (bs, user): correlations(rng, (), size, 2) * (1 if bs == own else 0.03)
        for bs, size in enumerate((16, 4, 4))
        for user, own in enumerate(serving_bs)
        if (bs, user) != (2, 0)
    }
    return Problem.from_links(links, serving_bs, target_db, 1e-3, caps_w)


def grid(cells, **channel):
    file = {
        "layout": {"shape": "hexagonal", "cells": cells},
        "drop": {"users_per_cell": 4},
        "channel": channel,
    }
    return build_scenario(ScenarioFile.model_validate(file)).problem


@pytest.mark.parametrize("mode", ["solve", "simulate", "simulate --blind", "run", "run --blind"])
def test_unequal_stations_match_the_sdp(tmp_path, mode):
    write_npz(problem := unequal(), tmp_path / "unequal.npz")
    report = cellbeam_json(*mode.split(), tmp_path / "unequal.npz")
    assert_optimum(problem, report, sdp_total_power_w(problem))
    assert not any(report["users"][1]["beam_re"][4:])


def test_unequal_stations_with_caps_admission_and_loss():
    free_w = networks.bs_power_w(unequal(), solve(unequal()).power_w)
    problem = unequal(target_db=12, caps_w=8 * free_w)
    assert_infeasible(problem, solve(problem))
    for settings in ({"admit": True}, {"objective": "max-min"}):
        central = solve(problem, **settings)
        found = simulation_of(problem, delay_ms=20, loss=0.1, **settings).run(60).result
        assert central.status == found.status == "optimal"
        assert found.admitted.sum() == central.admitted.sum()
        assert found.target_margin_db == pytest.approx(central.target_margin_db, abs=0.02)


def test_a_sparse_network_has_the_optimum_of_its_dense_array():
    problem = grid(127, link_floor_db=20)
    assert problem.link_count + problem.removed_links == 127 * 508 > 5 * problem.link_count
    assert_optimal(problem, result := solve(problem))
    assert certify(problem, result.beams, result.power_w, result.duals).status == "optimal"
    assert_infeasible(hard := problem.with_targets(5), solve(hard))


def test_the_floor_is_the_same_in_a_scenario_and_afterwards():
    whole, built = grid(7), grid(7, link_floor_db=15)
    gains = np.trace(whole.R, axis1=2, axis2=3).real
    kept = gains >= gains[whole.serving_bs, np.arange(28)] * 10**-1.5
    for problem in (built, whole.with_link_floor(15)):
        np.testing.assert_allclose(problem.R, whole.R * kept[:, :, None, None], rtol=1e-12)
        assert problem.removed_links == (~kept).sum() > 0


def test_the_summary_counts_the_links_removed(tmp_path):
    write_npz(problem := grid(7, link_floor_db=15), path := tmp_path / "floored.npz")
    assert cellbeam_json("solve", path)["removed_links"] == problem.removed_links
    assert f"removed {problem.removed_links}" in cellbeam("solve", path).stdout


@pytest.mark.parametrize("make", [unequal, lambda: grid(61, link_floor_db=15)])
def test_links_survive_a_file_and_a_pickle(tmp_path, make):
    write_npz(problem := make(), tmp_path / "links.npz")
    assert np.load(tmp_path / "links.npz")["format_version"] == 2
    for again in (load(tmp_path / "links.npz"), pickle.loads(pickle.dumps(problem))):
        np.testing.assert_equal(contents(again), contents(problem))


def test_links_from_matlab_count_from_one(tmp_path):
    links = (problem := unequal()).to_links()
    stations, users = np.array([*links]).T
    arrays = {"link_R": problem.R[stations, users], "link_bs": stations + 1, "link_user": users + 1}
    arrays |= {"bs_antennas": [16, 4, 4], "serving_bs": problem.serving_bs + 1}
    scipy.io.savemat(tmp_path / "links.mat", arrays | {"sinr_target_db": 0, "noise_w": 1e-3})
    np.testing.assert_equal(load(tmp_path / "links.mat").to_links(), links)


def test_some_users_of_a_sparse_network():
    problem, users = grid(61, link_floor_db=15), [200, 3, -1, 3]
    np.testing.assert_array_equal(problem.with_users(users).R, problem.R[:, users])


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({(0, 0): np.eye(2), (0, 1): np.eye(3)}, r"links\[\(0, 1\)\] has 3 antennas"),
        ({(0, 0): np.eye(2), (0, 2): np.eye(2)}, "users 0 to 1"),
        ({(0, 0): np.eye(2), (-1, 1): np.eye(2)}, "count from 0"),
        ({(0, 0): np.eye(2), (0.0, 1): np.eye(2)}, "two whole numbers"),
        ({(0, 0): np.eye(2), (0, 1): np.ones((2, 3))}, r"must be \[N, N\]"),
        ({(0, 0): np.eye(2), (0, 1): -np.eye(2)}, r"R\[0, 1\].*not positive semidefinite"),
        ({(0, 0): np.eye(2), (1, 1): np.eye(2)}, "user 1 has no link to its serving BS 0"),
    ],
)
def test_bad_links_are_refused_by_place(links, message):
    with pytest.raises(InputError, match=message):
        Problem.from_links(links, [0, 0], 0, 1)


@pytest.mark.parametrize("floor", [{}, {"link_floor_db": 200}])
def test_too_many_links_are_refused_before_they_are_built(floor):
    with pytest.raises(InputError, match=r"links of R would take .* the limit is 2 GiB"):
        grid(1000, antennas=64, **floor)


@pytest.mark.parametrize("kind", ["general", "rank-one", "ties", "twins", "dead-antenna"])
def test_large_arrays_reach_the_certified_optimum(kind):
    problem = networks.network(kind, 1, size=(3, 6, 48), targets_db=(-15, -9))
    assert_optimal(problem, solve(problem))


def test_a_start_that_hides_the_best_beam_does_not_mislead():
    signals = np.diag(np.arange(1.0, 49)).astype(complex)[None]
    tops, beams = pencil.top_eigenpairs(np.eye(48)[None] + 0j, signals, slice(1), signals[:, 3])
    assert (tops[0], abs(beams[0, -1])) == pytest.approx((48, 1))


def test_a_users_own_link_r_beside_r_is_ignored_with_a_warning(tmp_path, caplog):
    arrays = {"R": np.ones((1, 1, 1, 1)), "serving_bs": [0], "sinr_target_db": 0, "noise_w": 2.0}
    np.savez(tmp_path / "own.npz", link_R=[5.0], **arrays)
    assert solve(load(tmp_path / "own.npz")).total_power_w == pytest.approx(2.0)
    assert "link_R is ignored" in caplog.text
