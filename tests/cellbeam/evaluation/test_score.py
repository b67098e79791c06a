import numpy as np
import pytest
from scipy.special import exp1

from cellbeam import InputError, Problem, baseline, evaluate, load, solve
from tests.helpers.limited import mixed, uses_w
from tests.helpers.networks import correlations, sinr


def mean_log2(mean):
    """E log2(1 + X) for an exponential X."""
    return np.exp(1 / mean) * exp1(1 / mean) / np.log(2)


def one_interferer(serving_bs, ratio=2.0):
    """User 0 hears a mean signal of 8 and, independently, interference of 3, in unit noise."""
    R = np.zeros((2, 2, 2, 2))
    R[0, 0] = R[0, 1] = np.eye(2)
    R[1, 0] = R[1, 1] = np.diag([5.0, 1.0])
    problem = Problem(R, serving_bs, 10 * np.log10(ratio), 1.0)
    outage = 1 - np.exp(-ratio / 8) / (1 + ratio * 3 / 8)
    return problem, np.eye(2), [8.0, 3.0], outage, 8 / (8 - 3) * (mean_log2(8) - mean_log2(3))


def one_user():
    problem = Problem([[np.diag([3.0, 1.0])]], [0], 10 * np.log10(2), 0.5)
    return problem, [[1, 1j]], [0.5], 1 - np.exp(-2 / 4), mean_log2(4)


@pytest.mark.parametrize("case", [one_user(), one_interferer([0, 1]), one_interferer([0, 0])])
def test_outage_and_ergodic_rate_agree_with_closed_forms_as_their_errors_say(case):
    problem, beams, power_w, outage, rate = case
    scores = [evaluate(problem, beams, power_w, draws=4000, seed=seed) for seed in range(100)]
    for deviations in (
        [(s.outage[0] - outage) / s.outage_error[0] for s in scores],
        [(s.ergodic_rate_bps_hz[0] - rate) / s.ergodic_rate_error_bps_hz[0] for s in scores],
    ):
        assert abs(np.mean(deviations)) < 0.3
        assert 0.8 < np.std(deviations) < 1.2


def test_percentiles_agree_with_the_exponential_law_as_their_errors_say():
    problem, beams, power_w, *_ = one_user()
    exact_db = 10 * np.log10(-4 * np.log([0.95, 0.5, 0.05]))[:, None]
    scores = [evaluate(problem, beams, power_w, draws=4000, seed=seed) for seed in range(200)]
    misses_db = np.array([s.sinr_percentiles_db - exact_db for s in scores])
    errors_db = np.mean([s.sinr_percentiles_error_db for s in scores], axis=0)
    np.testing.assert_allclose(misses_db.std(axis=0), errors_db, rtol=0.2)
    assert (np.abs(misses_db.mean(axis=0)) < 0.25 * errors_db).all()


def uneven(rng):
    sizes = {(0, 0): 3, (0, 1): 3, (0, 2): 3, (1, 0): 2, (1, 1): 2, (2, 2): 4}
    links = {pair: correlations(rng, (), size, 1 + sum(pair)) for pair, size in sizes.items()}
    return Problem.from_links(links, [0, 1, 0], -3.0, [0.1, 0.2, 0.3])


def large_and_thin(rng):
    return Problem(correlations(rng, (2, 3), 64, 2) / 16, [0, 1, 0], 3.0, 1.0)


@pytest.mark.parametrize(("make", "draws"), [(uneven, 40_000), (large_and_thin, 5000)])
def test_draws_and_samples_agree_with_a_plain_simulation(make, draws):
    problem = make(rng := np.random.default_rng(1))
    beams, power_w = baseline(problem, "mrt").beams, np.array([1.0, 2.0, 0.5])
    gains, modes = np.linalg.eigh(problem.R)
    white = rng.normal(size=(draws, *gains.shape, 2)) @ [1, 1j] * np.sqrt(gains.clip(0) / 2)
    channels = (modes @ white[..., None])[..., 0]
    arrived = np.einsum("dvui,vi->duv", channels[:, problem.serving_bs].conj(), beams)
    received_w = np.abs(arrived) ** 2 * power_w
    signal_w = received_w.diagonal(axis1=1, axis2=2)
    ratios = signal_w / (received_w.sum(axis=2) - signal_w + problem.noise_w)
    rates = np.log2(1 + ratios)

    for samples in (channels, iter(np.array_split(channels, 7))):
        own = evaluate(problem, beams, power_w, samples=samples, tol=1e-12)
        np.testing.assert_allclose(own.ergodic_rate_bps_hz, rates.mean(axis=0), rtol=1e-9)
        np.testing.assert_allclose(own.outage, (ratios < problem.sinr_target).mean(axis=0))
        error = rates.sum(axis=1).std(ddof=1) / np.sqrt(draws)
        assert own.ergodic_sum_rate_error_bps_hz == pytest.approx(error, rel=1e-9)
        exact_db = np.percentile(10 * np.log10(ratios), [5, 50, 95], axis=0, method="inverted_cdf")
        np.testing.assert_allclose(own.sinr_percentiles_db, exact_db, atol=0.05)

    drawn = evaluate(problem, beams, power_w, draws=5 * draws)
    assert (np.abs(drawn.outage - own.outage) < 4 * own.outage_error).all()
    apart = np.abs(drawn.ergodic_rate_bps_hz - own.ergodic_rate_bps_hz)
    assert (apart < 4 * own.ergodic_rate_error_bps_hz).all()


@pytest.mark.parametrize("seed", range(4))
def test_sinrs_and_the_use_of_every_kind_of_limit(seed):
    problem = mixed(seed)
    problem = problem.with_targets(problem.sinr_target_db - 6)
    best = solve(problem)
    score = evaluate(problem, best.beams * np.sqrt(best.power_w)[:, None])
    np.testing.assert_allclose(2**score.rate_bps_hz - 1, sinr(problem, best.beams, best.power_w))
    np.testing.assert_allclose([e.use_w for e in score.limits], [*uses_w(problem, best).values()])
    assert (score.meets_targets, score.meets_limits, score.outage) == (True, True, None)
    assert not evaluate(problem, best.beams, 0.9 * best.power_w).meets_targets
    loud = evaluate(problem, best.beams, 1e3 * best.power_w)
    assert (loud.meets_targets, loud.meets_limits) == (True, False)
    assert loud.least_power_w == pytest.approx(best.total_power_w, rel=1e-6)
    assert loud.excess_db == pytest.approx(0, abs=1e-5)


def test_the_optimum_is_that_of_the_problem_as_it_was():
    problem = Problem([[np.diag([4.0, 1.0])]], [0], 0.0, 1.0)
    problem.noise_w = np.ones(1)
    score = evaluate(problem, [[0, 1]], 5.0)
    problem.noise_w[0] = 100.0
    assert (score.least_power_w, score.optimum_power_w) == pytest.approx((1.0, 0.25))
    assert score.excess_db == pytest.approx(10 * np.log10(4))


def test_a_design_may_have_its_own_association_and_silent_users():
    problem = Problem([[[[1.0]], [[1.0]]], [[[9.0]], [[1.0]]]], [0, 0], 0.0, 1.0)
    score = evaluate(problem, [1, 0], serving_bs=[1, 0], draws=10)
    np.testing.assert_allclose(score.sinr_db, [10 * np.log10(9), -np.inf])
    assert (score.outage[1], score.least_power_w) == (1, np.inf)
    assert (score.sinr_percentiles_db[:, 1] == -np.inf).all()


def test_a_mean_target_is_missed_in_most_draws():
    best = solve(problem := load("hex7"))
    first, again = (evaluate(problem, best.beams, best.power_w, draws=5000) for _ in range(2))
    assert first.mean_outage == again.mean_outage
    assert 0.55 < first.mean_outage < 1 - np.exp(-1) + 3 * first.mean_outage_error


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"beams": np.ones((4, 3))}, "so transpose it"),
        ({"beams": np.full((3, 4), np.nan)}, r"beams\[0\] must hold finite"),
        ({"beams": np.ones((3, 4))}, "beyond its BS's 3 antennas"),
        ({"power_w": [1, -1, 1]}, r"power_w\[1\] is -1"),
        ({"draws": 1e4}, "whole number"),
        ({"seed": -1}, "whole number"),
        ({"percentiles": [100]}, "below 100"),
        ({"draws": 5, "samples": np.ones((2, 3, 3, 4))}, "not both"),
        ({"samples": np.ones((3, 3, 4, 2))}, r"\[D, 3, 3, 4\]"),
        ({"samples": [np.ones((3, 3, 4)), np.full((3, 3, 4), np.inf)]}, r"samples\[1\]"),
        ({"samples": []}, "no draws"),
        ({"serving_bs": [2, 1, 0]}, "no link"),
    ],
)
def test_bad_input_is_named(changes, cause):
    given = {"beams": np.eye(4)[[0, 1, 2]], "power_w": 1.0} | changes
    with pytest.raises(InputError, match=cause):
        evaluate(uneven(np.random.default_rng(0)), **given)
