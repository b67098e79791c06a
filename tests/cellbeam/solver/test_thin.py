"""Links held as factors, or as first columns, give what their whole matrices give."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.gram_solver import gram_total_power_w
from cellbeam import Problem, baseline, certify, evaluate, load, solve
from cellbeam.certificate.rounding import blur, cautious_gains
from cellbeam.certificate.surplus import Surplus
from cellbeam.maths.blocks import ThinBlock, ToeplitzBlock
from cellbeam.maths.network_gains import network_gains
from cellbeam.scenarios import layouts
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.solver import prices
from cellbeam.solver.caps import _cheapest
from cellbeam.solver.loads import bounds_w, least_prices
from cellbeam.solver.newton import first_design
from cellbeam.solver.ties import Tilt
from cellbeam.solver.uplink import Uplink
from tests.helpers.limited import assert_within_limits
from tests.helpers.reference import SHARED
from tests.helpers.thin import channels, held_thin, held_whole, matrices, twins

# Cells, users in each, antennas and rank. The links of the last span the whole array.
SHAPES = [(1, 6, 32, 1), (2, 3, 32, 2), (3, 4, 24, 3)]
KINDS = ["cap", "antenna", "group", "protected"]
SHARED_CASES = [
    path
    for folder in ("cases", "field", "limits")
    if (expected := SHARED / folder / "expected.json").exists()
    for name in json.loads(expected.read_text())
    for path in sorted((SHARED / folder).glob(f"{name}.[nt][po][zm]*"))[-1:]
]


def assert_agree(thin, whole, rel=1e-8):
    assert thin.status == whole.status
    assert thin.total_power_w == pytest.approx(whole.total_power_w, rel=rel)
    assert thin.lower_bound_w == pytest.approx(whole.lower_bound_w, rel=rel)


def limited(shape, kind):
    """Twins with limits a little under what their free optimum uses."""
    factors, serving_bs = channels(1, *shape)
    free = solve(twins(factors, serving_bs)[1])
    sent, by_antenna_w = free.beams * np.sqrt(free.power_w)[:, None], np.zeros(factors.shape[::2])
    np.add.at(by_antenna_w, serving_bs, np.abs(sent) ** 2)
    heard = channels(2, shape[0], 1, shape[2], 1)[0][:, :1]
    heard_w = (np.abs(np.vecdot(heard[serving_bs, 0, :, 0], sent)) ** 2).sum()
    totals_w = by_antenna_w.sum(axis=1)
    limits = {
        "cap": {
            "max_power_w": totals_w
            * np.where(np.arange(shape[0]), 2, 0.9995 ** (shape[0] - 1) + 1e-4)
        },
        "antenna": {"max_antenna_power_w": 0.7 * by_antenna_w.max(axis=1)},
        "group": {
            "antenna_group": np.tile(np.arange(shape[2]) % 2, (shape[0], 1)),
            "max_group_power_w": np.outer(by_antenna_w[:, ::2].sum(axis=1), [0.9, 9]),
        },
        "protected": {
            "R_protected": matrices(heard),
            "max_protected_w": [heard_w / 4],
            "max_antenna_power_w": 0.8 * by_antenna_w.max(axis=1),
        },
    }
    return twins(factors, serving_bs, **limits[kind])


@pytest.mark.parametrize("path", SHARED_CASES, ids=lambda path: path.stem)
def test_thin_and_full_forms_of_the_shared_cases_agree(path):
    whole = load(path)
    thin, full = (solve(each, conflict=False) for each in (held_thin(whole), whole))
    assert_agree(thin, full)
    if full.status == "infeasible":
        assert thin.target_margin_db == pytest.approx(full.target_margin_db, abs=1e-4)


@pytest.mark.parametrize("target_db", [-10, 10, 40])
@pytest.mark.parametrize(("users", "antennas"), [(16, 64), (24, 24), (5, 1024)])
def test_one_bs_with_vectors_gives_what_the_gram_matrix_gives(users, antennas, target_db):
    factors, serving_bs = channels(0, 1, users, antennas, 1)
    problem = Problem.from_channels(factors[..., 0], serving_bs, target_db, 1e-3)
    result, least_w = solve(problem), gram_total_power_w(factors[0, ..., 0], target_db, 1e-3, 1e-10)
    assert result.status == "optimal"
    assert result.total_power_w == pytest.approx(least_w, rel=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_least_power_within_limits(shape, kind):
    thin, whole = limited(shape, kind)
    ours = solve(thin)
    assert_within_limits(whole, ours)
    assert_agree(ours, solve(whole))
    verdict = certify(whole, ours.beams, ours.power_w, ours.duals, 1e-7, limits=ours.limits)
    assert verdict.status == ours.status


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 6, 32, 1), (2, 2, 24, 1)])
def test_max_min_within_limits(shape, kind):
    thin, whole = limited(shape, kind)
    ours, theirs = (solve(each, objective="max-min") for each in (thin, whole))
    assert_within_limits(whole, ours)
    assert ours.status == theirs.status == "optimal"
    assert ours.target_margin_db == pytest.approx(theirs.target_margin_db, abs=1e-3)


@pytest.mark.parametrize("tilt", [0.0, 0.3])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_curvature_in_the_prices(shape, kind, tilt):
    found = []
    for problem in limited(shape, kind):
        least, limits_w = least_prices(problem), np.nan_to_num(bounds_w(problem), posinf=0)
        at = least + np.random.default_rng(0).random(len(least)) * (np.arange(len(least)) % 3 < 2)
        start = first_design(Uplink(problem, tilt=(tilted := Tilt.of(problem, tilt))))
        point = _cheapest(problem, tilted, limits_w, at, start)
        found.append(prices._curvature(point, at + (least == 0), np.arange(len(at))))
    assert_allclose(*found, atol=1e-6 * np.abs(found[1]).max() + 1e-12 * point.point.cost_w)


@pytest.mark.parametrize("options", [{}, {"admit": True}, {"association": "best"}])
@pytest.mark.parametrize("target_db", [0, 25])
def test_overload_admission_and_association(target_db, options):
    factors, serving_bs = channels(3, 3, 4, 24, 3, cross_db=0)
    thin, whole = twins(factors, serving_bs, target_db)
    ours, theirs = (solve(each, margin=True, **options) for each in (thin, whole))
    assert_agree(ours, theirs)
    assert (ours.status == "optimal") == (target_db == 0 or "admit" in options)
    assert ours.target_margin_db == pytest.approx(theirs.target_margin_db, abs=1e-4)
    assert ours.conflict_users == theirs.conflict_users
    assert (ours.serving_bs == theirs.serving_bs).all()
    assert (ours.admitted == theirs.admitted).all()


def test_two_users_on_one_channel_are_proven_to_conflict():
    factors, serving_bs = channels(0, 1, 5, 64, 1)
    factors[0, 3] = 0.5j * factors[0, 1]
    result = solve(Problem.from_channels(factors, serving_bs, 3, 1.0))
    assert (result.status, set(result.conflict_users)) == ("infeasible", {1, 3})  # blamed alike
    assert result.target_margin_db == pytest.approx(-3, abs=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_baselines_scores_and_the_sum_rate(shape):
    thin, whole = twins(*channels(4, *shape), -10, max_power_w=3.0)
    for method in ("mrt", "zf", "rzf", "slnr"):
        assert_agree(*(baseline(each, method) for each in (thin, whole)))
    ours, theirs = (solve(each, objective="sum-rate") for each in (thin, whole))
    assert ours.sum_rate_bps_hz == pytest.approx(theirs.sum_rate_bps_hz, rel=1e-5)
    scores = [evaluate(each, ours.beams, ours.power_w).sinr_db for each in (thin, whole)]
    assert_allclose(*scores, atol=1e-8)


def test_no_matrix_is_formed(monkeypatch):
    monkeypatch.setattr("cellbeam.maths.low_rank.matrices_of", None)
    factors, serving_bs = channels(0, 2, 4, 64, 2, cross_db=0)
    caps_w = 0.8 * solve(Problem.from_channels(factors, serving_bs, 3, 1.0)).power_w.sum() / 40
    problem = Problem.from_channels(factors, serving_bs, 3, 1.0, max_antenna_power_w=caps_w)
    for each in (problem, problem.with_users([0, 5, 6]).with_link_floor(5)):
        assert solve(each).status == "optimal"
        assert solve(each, association="best").status in ("optimal", "feasible")
        assert baseline(each, "slnr").beams.shape == (each.user_count, 64)


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("spread", [0.0, 1.0, 8.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_surplus_bounds_that_of_the_matrices_closely(shape, spread, extended):
    factors, serving_bs = channels(5, *shape)
    thin, _ = twins(factors, serving_bs)
    duals = solve(thin).duals * np.exp(
        spread * np.random.default_rng(0).normal(size=len(serving_bs))
    )
    duals[0] *= spread == 0
    surplus = Surplus.of(thin, duals, extended=extended)
    for user, bs in enumerate(serving_bs):
        weights = np.where(np.arange(len(duals)) == user, duals / thin.sinr_target, -duals)
        terms = weights[:, None, None] * matrices(factors[bs].astype(np.clongdouble))
        beam = np.linalg.eigh(terms.sum(axis=0).astype(complex))[1][:, -1].astype(np.clongdouble)
        reached = weights @ (np.abs(beam.conj() @ factors[bs]) ** 2).sum(axis=1)
        size = np.abs(weights) @ (np.abs(factors[bs]) ** 2).sum(axis=(1, 2))
        if reached > 1e-12 * size:  # otherwise the beam may lie outside the span
            assert reached <= surplus.at_most[user]
        assert surplus.at_most[user] <= reached + 1e-13 * size


def test_deep_nulls_are_certified_from_the_factors(monkeypatch):
    """Two users all but share a channel, so the powers are 80 dB above what each needs alone."""
    monkeypatch.setattr("cellbeam.maths.low_rank.matrices_of", None)
    vectors = channels(0, 1, 6, 256, 1)[0][0, :, :, 0]
    vectors[1] = vectors[0] + 1e-4 * vectors[1]
    result = solve(Problem.from_channels(vectors[None], [0] * 6, 10, 1.0), tol=1e-7)
    assert result.status == "optimal"
    gains = np.abs(vectors.conj().astype(np.clongdouble) @ result.beams.T) ** 2 * result.power_w
    sinr = gains.diagonal() / (gains.sum(axis=1) - gains.diagonal() + 1)
    assert (sinr >= 10).all()
    assert_allclose(sinr.astype(float), 10, rtol=1e-7)


def line_arrays(antennas):
    stations_m = layouts.hexagonal(3)
    users_m, serving_bs = layouts.drop_users(stations_m, 3, np.random.default_rng(0))
    model = ChannelModel(antennas=antennas, angular_spread_deg=8)
    return Problem(model.correlations(stations_m, users_m), serving_bs, 0, 1e-12)


@pytest.mark.parametrize("options", [{}, {"association": "best"}])
def test_toeplitz_matrices_are_worked_on_by_their_first_columns(options):
    problem = line_arrays(48)
    assert {*map(type, problem.links.compact.values())} == {ToeplitzBlock}
    assert_agree(solve(problem, **options), solve(held_whole(problem), **options))
    nearly = problem.R.copy()
    nearly[1, 4, 47, 47] *= 1 + 1e-15
    kinds = map(type, Problem(nearly, problem.serving_bs, 0, 1e-12).links.compact.values())
    assert [kind is ToeplitzBlock for kind in kinds] == [True, False, True]


@pytest.mark.parametrize("antennas", [40, 200])
@pytest.mark.parametrize("held", [lambda problem: problem, held_thin])
def test_cautious_gains_cover_their_rounding(held, antennas):
    problem = held(line_arrays(antennas))
    beams, links = solve(problem).beams, problem.links
    assert isinstance(links.compact[0], ThinBlock | ToeplitzBlock)
    exact = network_gains(links, problem.serving_bs, beams, extended=True)
    excess = (cautious_gains(problem, beams) - exact) * (1 - 2 * np.eye(len(beams)))
    assert (excess > 0).all()
    assert (excess < 5 * blur(problem) * links.gains[problem.serving_bs].T).all()
