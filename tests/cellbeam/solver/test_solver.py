import math
import re
import subprocess
import sys

import numpy as np
import pytest

import cellbeam
from cellbeam import InputError, Problem, certify, load, solve
from tests.helpers.networks import (
    KINDS,
    assert_infeasible,
    assert_optimal,
    correlations,
    network,
    raised,
)
from tests.helpers.reference import ROOT, case
from tests.helpers.sdp import sdp_total_power_w

FEASIBLE_CASES = [
    "paper-square",
    "hex7-0db",
    "hex7-10db",
    "hex19",
    "rank-one",
    "uncorrelated",
    "uneven",
    "wide-range",
    "near-limit",
    "five-links",
    "nist-lobby",
    "nist-open-area",
]

needs_long_double = pytest.mark.skipif(
    np.finfo(np.longdouble).eps > 1e-18, reason="long double is no wider than double here"
)


def decided(problem):
    """Solve, check the evidence, and say whether the problem is feasible."""
    result = solve(problem)
    if result.status == "infeasible":
        assert_infeasible(problem, result)
    else:
        assert_optimal(problem, result)
    assert (
        certify(problem, result.beams, result.power_w, result.duals, 1e-8).status == result.status
    )
    return result.status == "optimal"


@pytest.mark.parametrize("name", FEASIBLE_CASES)
def test_reference_optimum(name):
    path, expected = case(name)
    problem = load(path)
    result = solve(problem)
    assert_optimal(problem, result)
    assert result.total_power_w == pytest.approx(expected["total_power_w"], rel=1e-7, abs=0)


@pytest.mark.parametrize("name", ["just-infeasible", "overloaded"])
def test_reference_infeasibility_and_its_margin(name):
    path, expected = case(name)
    problem = load(path)
    result = solve(problem)
    assert_infeasible(problem, result, strictly=True)
    assert result.target_margin_db == pytest.approx(expected["target_margin_db"], abs=1e-4)


@pytest.mark.parametrize("tol", [0, -1, 1, math.nan])
def test_senseless_tolerance_is_refused(tol):
    with pytest.raises(InputError, match="tol"):
        solve(network("general", 0), tol=tol)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_the_sdp(kind, seed):
    problem = network(kind, seed, targets_db=(-10, 8), odd_units=True)
    result = solve(problem)
    total_w = math.inf if result.status == "infeasible" else result.total_power_w
    assert total_w == pytest.approx(sdp_total_power_w(problem), rel=1e-6, abs=0)


@pytest.mark.parametrize("decades", [0, 14])
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_networks_are_decided_with_evidence(kind, decades):
    verdicts = {
        decided(network(kind, seed, decades=decades, targets_db=targets_db, odd_units=True))
        for seed in range(6)
        for targets_db in [(-30, 0), (-30, 40), (20, 40)]
    }
    assert verdicts == {True, False}


@pytest.mark.parametrize("size", [(4, 14, 4), (3, 12, 24)])
@pytest.mark.parametrize("kind", KINDS)
def test_larger_awkward_networks_are_decided_with_evidence(kind, size):
    verdicts = {
        decided(network(kind, 0, decades=8, targets_db=targets_db, odd_units=True, size=size))
        for targets_db in [(-40, -20), (-15, 5)]
    }
    assert True in verdicts


@needs_long_double
@pytest.mark.parametrize("name", ["pair", "square", "hex7"])
def test_decided_a_thousandth_of_a_decibel_from_the_limit(name):
    problem = load(name)
    margin_db = solve(problem, margin=True).target_margin_db
    assert decided(raised(problem, margin_db - 1e-3))
    beyond = raised(problem, margin_db + 1e-3)
    assert_infeasible(beyond, solve(beyond), strictly=True)


@pytest.mark.parametrize(("antennas", "rank"), [(1, 1), (4, 1), (4, 4)])
@pytest.mark.parametrize("users", [2, 3, 5])
def test_identical_users_follow_the_closed_form(users, antennas, rank):
    link = correlations(np.random.default_rng(0), (), antennas, rank)
    at_limit = Problem([[link] * users], [0] * users, -10 * math.log10(users - 1), 1)
    assert not decided(at_limit)
    assert not decided(raised(at_limit, 1e-3))
    below = raised(at_limit, -1e-3)
    each_w = 1 / (np.linalg.eigvalsh(link)[-1] * (1 / below.sinr_target[0] - (users - 1)))
    assert decided(below)
    np.testing.assert_allclose(solve(below).power_w, each_w, rtol=1e-8)


@pytest.mark.parametrize("target_db", [-100, 0, 100])
def test_lone_user_gets_its_strongest_direction(target_db):
    problem = Problem([[np.diag([1e-9, 4e-9])], [np.zeros((2, 2))]], [0], target_db, 1e-12)
    result = solve(problem)
    assert_optimal(problem, result)
    assert result.power_w[0] == pytest.approx(10 ** (target_db / 10) / 4e3, rel=1e-12, abs=0)


@pytest.mark.parametrize(("cells", "leak"), [(5, 1e3), (30, 1.0)])
def test_one_way_chain_whose_powers_span_many_decades(cells, leak):
    gains = np.eye(cells) + leak * np.eye(cells, k=1)
    problem = Problem(gains[:, :, None, None], np.arange(cells), 10, 1)
    result = solve(problem)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.power_w, 10 * np.cumsum((10 * leak) ** np.arange(cells)))


def test_proof_names_only_the_users_in_conflict():
    gains = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    problem = Problem(gains[:, :, None, None], [0, 0, 1], 3, 1)
    result = solve(problem)
    assert_infeasible(problem, result, strictly=True)
    assert (result.duals > 0).tolist() == [True, True, False]
    assert (result.total_power_w, result.lower_bound_w) == (0, math.inf)


def test_interference_too_strong_to_resolve_is_not_called_infeasible():
    own, cross = np.diag([1.0, 0.0]), np.diag([0.0, 1e25])
    assert solve(Problem([[own, cross], [cross, own]], [0, 1], 0, 1)).status != "infeasible"


def test_unreachable_tolerance_gives_feasible():
    result = solve(load("pair"), tol=1e-15)
    assert result.status == "feasible"
    assert result.lower_bound_w == pytest.approx(result.total_power_w, rel=1e-12, abs=0)


def test_public_names_resolve():
    assert all(getattr(cellbeam, name) for name in cellbeam.__all__)
    assert not hasattr(cellbeam, "nothing")


@pytest.mark.parametrize(
    ("module", "heavy"), [("cellbeam", "numpy"), ("cellbeam.maths.cell", "scipy")]
)
def test_imports_stay_light(module, heavy):
    code = f"import sys, {module}; sys.exit({heavy!r} in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_library_example_prints_what_the_manual_says(capsys):
    page = (ROOT / "docs" / "library.md").read_text(encoding="utf-8")
    code, output = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", page, re.DOTALL).groups()
    exec(code, names := {})
    assert capsys.readouterr().out == output
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert (names["result"].status, names["result"].beams.shape) == ("optimal", (40, 256))
