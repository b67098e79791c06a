import numpy as np
import pytest
from scipy.optimize import linprog

from cellbeam import InputError, Problem, baseline, load, solve, with_best_powers
from cellbeam.certificate.usage import has_cap
from testbed.experiments.coordination import single_cell_power_w
from tests.helpers.limited import assert_within_limits, limit_forms, mixed
from tests.helpers.networks import sinr
from tests.helpers.reference import shared_file


def least_w_by_linear_programming(problem, beams, margin_db, unit_w):
    """None if there are no such powers. They are sought as multiples of `unit_w`."""
    gains = np.einsum("vi,vuij,vj->uv", beams.conj(), problem.R[problem.serving_bs], beams).real
    np.fill_diagonal(gains, -gains.diagonal() / problem.sinr_target / 10 ** (margin_db / 10))
    loads = [
        np.einsum("ui,uij,uj->u", beams.conj(), forms[problem.serving_bs], beams).real / bound_w
        for forms, bound_w in limit_forms(problem).values()
    ]
    rows = np.vstack([gains / problem.noise_w[:, None], *loads]) * unit_w
    found = linprog(unit_w / unit_w.sum(), rows, [-1] * len(beams) + [1] * len(loads))
    return found.x @ unit_w if found.status == 0 else None


@pytest.mark.parametrize("seed", range(16))
def test_powers_under_every_kind_of_limit_agree_with_a_linear_programme(seed):
    problem = mixed(seed)
    unit_w = problem.sinr_target * problem.noise_w / problem.links.own_gains(problem.serving_bs)
    for method, by_db in (("mrt", 0), ("rzf", -3), ("slnr", -6)):
        eased = problem.with_targets(problem.sinr_target_db + by_db)
        design = baseline(eased, method)
        assert_within_limits(eased, design)
        least_w = least_w_by_linear_programming(eased, design.beams, 0, unit_w)
        assert design.status == ("overloaded" if least_w is None else "feasible")
        assert design.total_power_w == pytest.approx(least_w or 0, rel=1e-6, abs=0)
        if has_cap(eased):
            fair = baseline(eased, method, "max-min")
            assert_within_limits(eased, fair)
            got_db = 10 * np.log10(sinr(eased, fair.beams, fair.power_w).astype(float))
            margin_db = fair.target_margin_db
            np.testing.assert_allclose(got_db - eased.sinr_target_db, margin_db, atol=1e-7)
            assert (
                least_w_by_linear_programming(eased, fair.beams, margin_db + 1e-3, unit_w) is None
            )
            assert least_w or design.target_margin_db == margin_db


def test_zero_forcing_in_one_cell_has_the_textbook_powers():
    H = np.random.default_rng(0).normal(size=(6, 4, 2)) @ [1, 1j]
    problem = Problem(np.einsum("iu,ju->uij", H, H.conj())[None], [0] * 4, 10.0, 0.1, 50.0)
    costs = np.linalg.inv(H.conj().T @ H).diagonal().real
    np.testing.assert_allclose(baseline(problem, "zf").power_w, costs, rtol=1e-9)
    fair_w = baseline(problem, "zf", "max-min").power_w
    np.testing.assert_allclose(fair_w, 50 * costs / costs.sum(), rtol=1e-9)


def test_beams_that_fail_do_not_call_the_problem_infeasible():
    H = np.array([[1, 1], [0, 1]])
    problem = Problem(np.einsum("iu,ju->uij", H, H)[None], [0, 0], 10.0, 1.0)
    design = baseline(problem, "mrt")
    assert (solve(problem).status, design.status) == ("optimal", "overloaded")
    # Each beam leaks half of its power to the other user, so the SINRs tend to 2.
    assert design.target_margin_db == pytest.approx(10 * np.log10(2 / 10), abs=1e-6)
    assert (design.total_power_w, design.lower_bound_w) == (0, 0)


def test_a_beam_that_misses_its_user():
    problem = Problem([[np.diag([1.0, 0.0])]], [0], 0.0, 1.0, 1.0)
    for beam in ([0, 1], [0, 0]):
        design = with_best_powers(problem, [beam])
        assert (design.status, design.target_margin_db) == ("overloaded", -np.inf)
        assert np.linalg.norm(design.beams) == 1


def test_single_cell_is_that_of_the_papers_figure():
    problem = load("hex7")
    expected_w = single_cell_power_w(problem)
    assert baseline(problem, "single-cell").total_power_w == pytest.approx(expected_w, rel=1e-4)


@pytest.mark.parametrize("name", ["three-caps", "umi3-capped", "etoile"])
def test_the_solvers_own_beams_get_the_solvers_answer(name):
    problem = load(shared_file(f"field/{name}.npz"))
    best = solve(problem)
    again = with_best_powers(problem, 3 * best.beams)
    assert again.status == "feasible"
    np.testing.assert_allclose(again.power_w, best.power_w, rtol=1e-6)


def test_bad_requests_are_refused():
    problem = load("pair")
    with pytest.raises(InputError, match="slnr, single-cell"):
        baseline(problem, "ZF")
    with pytest.raises(InputError, match="needs a power cap"):
        baseline(problem, "zf", "max-min")


def test_zero_forcing_gets_weighted_water_filling_for_sum_rate():
    H = np.random.default_rng(0).normal(size=(4, 3, 2)) @ [1, 1j] * [1, 0.5, 0.01]
    R, weights = np.einsum("iu,ju->uij", H, H.conj())[None], np.array([1.0, 2.0, 1.0])
    problem = Problem(R, [0] * 3, 0.0, 1.0, 10.0, rate_weights=weights)
    floors_w = np.linalg.inv(H.conj().T @ H).diagonal().real
    filled_w = (weights * (10 + floors_w[:2].sum()) / 3 - floors_w).clip(0)
    design = baseline(problem, "zf", "sum-rate")
    assert design.status == "feasible"
    assert design.sum_rate_bps_hz == pytest.approx(weights @ np.log2(1 + filled_w / floors_w))


def test_a_zero_beam_stays_silent_for_sum_rate():
    problem = Problem([[np.eye(2), np.eye(2)]], [0, 0], 0.0, 1.0, 3.0)
    design = with_best_powers(problem, [[1, 0], [0, 0]], "sum-rate")
    assert (design.sum_rate_bps_hz, design.power_w[1]) == (pytest.approx(2), 0)


def test_a_network_large_enough_for_sparse_gains():
    """In a ring of like cells, each SINR is `p / (0.1 p + 1)`."""
    links = {(bs, bs): [[1.0]] for bs in range(400)}
    links |= {(bs, (bs + 1) % 400): [[0.1]] for bs in range(400)}
    problem = Problem.from_links(links, np.arange(400), 0.0, 1.0, 10.0)
    np.testing.assert_allclose(baseline(problem, "slnr").power_w, 1 / 0.9)
    np.testing.assert_allclose(baseline(problem, "zf", "max-min").sinr_db, 10 * np.log10(5))
