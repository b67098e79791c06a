"""The sum-rate objective, against closed forms, a grid search, WMMSE and a general optimiser."""

from contextlib import suppress

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.wmmse import wmmse
from cellbeam import InputError, Problem, load, solve
from cellbeam.baselines.beams import METHODS, baseline_beams
from cellbeam.files.problems import write_npz
from cellbeam.problem import checked, derived
from cellbeam.solver.sum_rate import best_powers
from tests.helpers.rates import gaussian, grid_search, rank_one, sum_rate, user_rates
from tests.helpers.reference import field_case

HEARD = gaussian(np.random.default_rng(9), 2, 2, 3, 1)
PROTECTED = {"R_protected": HEARD @ HEARD.conj().swapaxes(2, 3), "max_protected_w": [1e-4, 0.1]}
LIMITS = {
    "caps": {"max_power_w": [1, 2]},
    "antennas": {"max_antenna_power_w": 0.3},
    "groups": {"antenna_group": [0, 0, 1], "max_group_power_w": [[0.2, 0.8]] * 2},
    "protected": {"max_power_w": 1, **PROTECTED},
    "all": {"max_power_w": 0.8, "max_antenna_power_w": 0.3, **PROTECTED},
}


def best(problem):
    return solve(problem, objective="sum-rate")


def two_cells(rank, **more):
    factors = gaussian(np.random.default_rng(3), 2, 4, 3, rank) * [1, 0.2][:rank]
    links = factors @ factors.conj().swapaxes(2, 3)
    return Problem(links, [0, 0, 1, 1], 0, 0.1, rate_weights=[1, 2, 1, 0.7], **more)


def shares(problem, vectors):
    """Of each limit, by beams that carry their powers."""
    sent = [own.T @ own.conj() for own in (vectors[problem.serving_bs == bs] for bs in (0, 1))]
    by_antenna, found = np.array([each.diagonal().real for each in sent]), []
    if problem.max_power_w is not None:
        found.append(by_antenna.sum(axis=1) / problem.max_power_w)
    if problem.max_antenna_power_w is not None:
        found.append(by_antenna / problem.max_antenna_power_w)
    if problem.antenna_group is not None:
        found.append(by_antenna @ np.eye(2)[problem.antenna_group[0]] / problem.max_group_power_w)
    if problem.R_protected is not None:
        heard_w = np.einsum("mkij,mji->k", problem.R_protected, np.array(sent)).real
        found.append(heard_w / problem.max_protected_w)
    return np.concatenate(found, axis=None)


def require_no_baseline_is_better(problem, result):
    for method in METHODS:
        with suppress(InputError):
            beams = baseline_beams(problem, method)
            rate = sum_rate(problem, beams, best_powers(problem, beams))
            assert rate <= result.sum_rate_bps_hz * (1 + 1e-9)


def test_users_who_do_not_interfere_are_water_filled_and_meet_the_bound():
    channels = np.diag(np.sqrt([4, 1, 0.01]))[None]
    result = best(rank_one(channels, [0] * 3, max_power_w=1.75, rate_weights=[1, 2, 1]))
    assert result.status == "feasible"
    np.testing.assert_allclose(result.power_w, [0.75, 1, 0], rtol=1e-4)
    assert result.sum_rate_bps_hz == pytest.approx(4, rel=1e-8)
    assert result.sum_rate_bound_bps_hz == pytest.approx(4, rel=1e-10)
    assert result.limits[0].price == pytest.approx(1 / np.log(2), rel=1e-4)
    np.testing.assert_allclose(result.duals, np.array([0.75, 1, 0]) / np.log(2), rtol=1e-4)


def test_one_user_under_antenna_caps_gets_equal_gain_transmission():
    channel = gaussian(np.random.default_rng(0), 1, 1, 4)
    result = best(rank_one(channel, [0], max_antenna_power_w=2))
    assert result.sum_rate_bps_hz == pytest.approx(np.log2(1 + 2 * abs(channel).sum() ** 2), 1e-4)


@pytest.mark.parametrize("cells", [1, 2])
@pytest.mark.parametrize("cap_w", [0.1, 10, 1000])
def test_two_users_reach_a_grid_search(cells, cap_w):
    channels = gaussian(np.random.default_rng(1), cells, 2, 2)
    result = best(rank_one(channels, [0, cells - 1], max_power_w=cap_w))
    assert result.sum_rate_bps_hz == pytest.approx(grid_search(channels, cap_w), rel=2e-3)


@pytest.mark.parametrize(("cells", "antennas"), [(1, 4), (1, 8), (2, 1), (4, 2)])
def test_it_matches_wmmse_in_the_mean_and_every_baseline_on_each_drop(cells, antennas):
    ours, peers = [], []
    for channels in gaussian(np.random.default_rng(2), 8, cells, 4, antennas):
        result = best(problem := rank_one(channels, np.arange(4) % cells, max_power_w=30))
        ours.append(result.sum_rate_bps_hz)
        peers.append(wmmse(channels, problem.serving_bs, problem.max_power_w)[0])
        assert max(ours[-1], peers[-1]) <= result.sum_rate_bound_bps_hz
        require_no_baseline_is_better(problem, result)
    assert np.mean(ours) >= 0.995 * np.mean(peers)


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("kind", LIMITS)
def test_it_keeps_to_the_limits_and_a_general_optimiser_cannot_improve_it(kind, rank):
    result = best(problem := two_cells(rank, **LIMITS[kind]))
    vectors = result.beams * np.sqrt(result.power_w)[:, None]
    assert shares(problem, vectors).max() <= 1 + 1e-12
    rates = user_rates(problem, result.beams, result.power_w)
    np.testing.assert_allclose(np.log2(1 + 10 ** (result.sinr_db / 10)), rates, atol=1e-9)
    assert result.sum_rate_bps_hz == pytest.approx(rates @ problem.rate_weights)
    require_no_baseline_is_better(problem, result)

    def beams(parts):
        return np.ascontiguousarray(parts).view(complex).reshape(4, 3)

    found = minimize(
        lambda parts: -sum_rate(problem, beams(parts), 1.0),
        vectors.ravel().view(float),
        constraints={"type": "ineq", "fun": lambda parts: 1 - shares(problem, beams(parts))},
        options={"maxiter": 40},
    )
    polished = sum_rate(problem, beams(found.x), 1 / shares(problem, beams(found.x)).max())
    assert polished <= min(result.sum_rate_bps_hz * 1.001, result.sum_rate_bound_bps_hz)


def test_a_price_is_what_more_of_its_limit_gains():
    result = best(problem := two_cells(1, **LIMITS["protected"]))
    looser = best(derived(problem, max_protected_w=np.array([1e-4, 0.102])))
    gain = looser.sum_rate_bps_hz - result.sum_rate_bps_hz
    assert gain == pytest.approx(0.002 * result.limits[-1].price, rel=0.05)


@pytest.mark.parametrize("rank", [1, 2])
def test_sparse_links_unequal_arrays_an_idle_bs_and_a_weight_of_zero(rank):
    rng, antennas = np.random.default_rng(4), [2, 3, 5]
    factors = {at: gaussian(rng, antennas[at[0]], rank) for at in [(0, 0), (2, 1), (2, 2), (2, 0)]}
    links = {at: 1e-12 * each @ each.conj().T for at, each in factors.items()}
    caps = {"max_power_w": [1, np.inf, 2], "bs_antennas": antennas}
    problem = Problem.from_links(links, [0, 2, 2], 0, 1e-14, rate_weights=[1, 0, 3], **caps)
    result = best(problem)
    assert result.power_w[1] == 0
    assert not result.beams[0, 2:].any()
    assert result.sum_rate_bps_hz == pytest.approx(sum_rate(problem, result.beams, result.power_w))
    without = best(problem.with_users([0, 2]))
    assert result.sum_rate_bps_hz == pytest.approx(without.sum_rate_bps_hz, rel=1e-4)


def test_a_network_from_the_field():
    result = best(problem := load(field_case("etoile")[0]))
    assert (np.bincount(problem.serving_bs, result.power_w) <= problem.max_power_w).all()
    assert result.sum_rate_bps_hz == pytest.approx(sum_rate(problem, result.beams, result.power_w))
    require_no_baseline_is_better(problem, result)


def test_a_receiver_that_hears_every_direction_bounds_the_power():
    heard = {"R_protected": 0.5 * np.eye(2)[None, None], "max_protected_w": 3}
    assert best(rank_one(np.ones((1, 1, 2)), [0], **heard)).total_power_w == pytest.approx(6)


@pytest.mark.parametrize(
    ("limits", "options", "message"),
    [
        ({}, {}, "BS 0 has none"),
        ({"max_power_w": [1, np.inf]}, {}, "BS 1 has none"),
        (PROTECTED, {}, "BS 0 has none"),
        (LIMITS["caps"], {"admit": True}, "leave out admit"),
        (LIMITS["caps"], {"association": "best"}, "leave out association"),
        (LIMITS["caps"], {"margin": True}, "ignores the targets"),
    ],
)
def test_what_it_cannot_do_is_refused(limits, options, message):
    with pytest.raises(InputError, match=message):
        solve(two_cells(1, **limits), objective="sum-rate", **options)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 2], "shape"), ([1, -1, 1, 1], r"\[1\] is -1"), (np.nan, "NaN"), (0, "all 0")],
)
def test_bad_weights_are_refused(weights, message):
    problem = two_cells(1, max_power_w=1)
    problem.rate_weights = weights
    with pytest.raises(InputError, match=f"rate_weights.*{message}"):
        best(checked(problem))


def test_weights_are_saved_and_a_scenario_may_replace_them(tmp_path):
    write_npz(two_cells(1), tmp_path / "cells.npz")
    assert load(tmp_path / "cells.npz").rate_weights.tolist() == [1, 2, 1, 0.7]
    (path := tmp_path / "other.toml").write_text('problem = "cells.npz"\nrate_weights = [4,3,2,0]')
    assert load(path).rate_weights.tolist() == [4, 3, 2, 0]
    path.write_text('problem = "cells.npz"\nrate_weights = [1, 2]')
    with pytest.raises(InputError, match=r"rate_weights: .* a list of 4"):
        load(path)
