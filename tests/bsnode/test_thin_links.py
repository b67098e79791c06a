"""Links of low rank travel as factors, and the network's answers stay those of the matrices."""

import msgpack
import numpy as np
import pytest

from cellbeam import Problem, solve
from cellbeam.maths import pencil
from cellbeam.maths.cell_links import PackedLinks, ThinLinks
from protocol.wire.packing import in_full, pack_factor, pack_matrices, unpack_links
from tests.helpers.networks import assert_optimal, correlations, raised, tightly_capped, with_links
from tests.helpers.release import FIRST, SECOND, with_released_stations, with_released_users
from tests.helpers.simulations import assert_reaches_optimum, simulation_of, stations

ANTENNAS = 40


def thin_network(target_db=14.0, rank=2):
    rng, serving_bs = np.random.default_rng(3), np.repeat(np.arange(3), 4)
    gains = np.where(np.arange(3)[:, None] == serving_bs, 1.0, rng.uniform(0.1, 2.0, (3, 12)))
    links = correlations(rng, gains.shape, ANTENNAS, rank) * gains[:, :, None, None]
    return Problem(links, serving_bs, target_db, 1.0)


def watch_types(simulation):
    """A set that gets the receiver and the type of each message."""
    seen = set()

    def tap(_, receiver, data):
        seen.update((receiver, each["type"]) for each in msgpack.unpackb(data).get("messages", ()))

    simulation.taps.append(tap)
    return seen


def link_kinds(simulation):
    return [type(bs.dual.links) for bs in stations(simulation)]


def factors(count, antennas, rank, seed=0):
    return np.random.default_rng(seed).normal(size=(count, antennas, 2 * rank)).view(complex)


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("has_caps", [False, True])
def test_a_thin_network_sends_only_factors_and_reaches_the_optimum(blind, has_caps):
    problem = tightly_capped(thin_network(), 1) if has_caps else thin_network()
    assert (solve(problem).total_power_w > 1.0001 * solve(thin_network()).total_power_w) == has_caps
    simulation = simulation_of(problem, delay_ms=20, loss=0.1, blind=blind)
    seen = watch_types(simulation)
    assert_reaches_optimum(simulation)
    assert {kind for _, kind in seen if kind.endswith(("report", "forward"))} == {
        "factor_report",
        "factor_forward",
    }
    assert link_kinds(simulation) == [ThinLinks] * 3


def test_the_papers_updates_run_on_factors():
    problem = thin_network(3.0)
    assert_optimal(problem, solve(problem))
    assert_reaches_optimum(simulation_of(problem, algorithm="paper"))


def test_users_move_and_are_admitted_on_factors():
    problem = thin_network()
    outcome = simulation_of(problem, association="best", delay_ms=20).run(30).as_json()
    best = solve(problem, association="best")
    assert best.total_power_w < 0.99 * solve(problem).total_power_w
    assert outcome["status"] == "optimal"
    assert outcome["total_power_w"] == pytest.approx(best.total_power_w, rel=1e-4)

    capped = Problem(problem.R, problem.serving_bs, 14.0, 1.0, 1.0)
    assert solve(capped).status == "infeasible"
    outcome = simulation_of(capped, admit=True, delay_ms=20).run(30).as_json()
    assert outcome["status"] == "optimal"


def test_one_link_of_full_rank_among_thin_ones():
    links = thin_network().R.copy()
    links[1, 0] += 0.01 * np.eye(ANTENNAS)
    simulation = simulation_of(with_links(thin_network(), links), delay_ms=20, blind=True)
    assert_reaches_optimum(simulation)
    assert link_kinds(simulation)[1] is PackedLinks


@pytest.mark.parametrize(("release", "blind"), [(FIRST, False), (SECOND, False), (SECOND, True)])
def test_an_older_bs_gets_matrices(release, blind):
    simulation = simulation_of(raised(thin_network(), -6), delay_ms=20, loss=0.1, blind=blind)
    with_released_stations(simulation, ["bs1"], release)
    seen = watch_types(simulation)
    assert_reaches_optimum(simulation)
    assert {("bs1", "csi_report"), ("bs1", "csi_forward")} <= seen


def test_an_older_bs_gets_matrices_of_users_who_cannot_tell_its_version(monkeypatch):
    monkeypatch.setattr("usernode.node.FACTORS_VERSION", (1, 0))
    simulation = simulation_of(raised(thin_network(), -6), delay_ms=20)
    with_released_stations(simulation, ["bs1"], SECOND)
    seen = watch_types(simulation)
    assert_reaches_optimum(simulation)
    assert {("bs2", "factor_forward"), ("bs1", "factor_forward"), ("bs1", "csi_forward")} <= seen


def test_an_older_user_node_among_newer_ones():
    simulation = simulation_of(thin_network(), delay_ms=20, blind=True)
    assert_reaches_optimum(with_released_users(simulation, ["users0"], SECOND))


def test_factors_of_unequal_rank_and_missing_links_stand_for_their_matrices():
    thin = factors(3, 7, 3)
    thin[1, :, 1:], thin[2] = 0.0, 0.0
    matrices, sent = thin @ thin.conj().swapaxes(1, 2), [pack_factor(each) for each in thin]
    assert [len(data) for data in sent] == [7 * 3 * 16, 7 * 16, 0]
    beams, weights = pencil.unit(factors(2, 7, 1, 1)[:, :, 0]), np.array([[1, 2, 3], [4.0, 0, 6]])
    gains = np.einsum("kn,cnm,km->kc", beams.conj(), matrices, beams).real
    for packed, kind in ((sent, ThinLinks), ([in_full(sent[0], 7), *sent[1:]], PackedLinks)):
        links = unpack_links(packed, 7)
        assert isinstance(links, kind)
        assert links.matrices == pytest.approx(matrices)
        assert links.beam_gains(beams) == pytest.approx(gains)
        assert links.weighted_sum(weights) == pytest.approx(np.tensordot(weights, matrices, 1))
        assert links.traces == pytest.approx(np.trace(matrices, axis1=1, axis2=2).real)


def test_a_factor_that_is_no_shorter_than_its_matrix_is_not_packed():
    (factor,) = factors(1, 6, 3)
    assert pack_factor(factor) is None
    assert len(pack_factor(factor[:, :2])) < len(pack_matrices(np.eye(6)[None])[0])


def test_the_small_pencil_gives_the_large_ones_beams():
    thin, (others,) = factors(4, 9, 3), factors(1, 9, 5, 1)
    covariance = np.eye(9) + others @ others.conj().T
    near = pencil.unit(factors(4, 9, 1, 2)[:, :, 0])
    signals = thin @ thin.conj().swapaxes(1, 2)
    expected = pencil.top_eigenpairs(covariance[None], signals, slice(1), near)
    for ours, theirs in zip(pencil.top_of_factors(covariance, thin, near), expected, strict=True):
        assert ours == pytest.approx(theirs)


def test_a_beam_stays_where_it_is_among_equally_good_ones():
    span = np.linalg.qr(factors(1, 9, 3))[0]
    near = pencil.unit(span @ np.array([1, 2j, -1]))
    assert pencil.top_of_factors(np.eye(9, dtype=complex), span, near)[1] == pytest.approx(near)
