"""Matrices as radios give them: uncalibrated, estimated again and again, or as raw pilots."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from bsnode.api import open_station
from cellbeam import InputError, load, solve
from cellbeam.files.problems import write_npz
from cellbeam.loading import load_scenario
from cellbeam.scenarios.antenna_errors import antenna_factors, with_antenna_errors
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Event
from protocol.runtime.config import read_node_file
from tests.helpers.commands import cellbeam
from tests.helpers.deployed import free_base_port
from tests.helpers.networks import bs_power_w, with_caps, with_links
from tests.helpers.simulations import assert_within_caps, simulation_of, watch_air
from usernode.api import open_users
from usernode.estimation import estimated
from usernode.steady_estimates import SteadyEstimate

PAIR, HEX7 = load("pair"), load("hex7")


def gains(problem, beams, settings):
    """`[user, beam]`, with the errors put on the beams, and not on the matrices."""
    factors = [antenna_factors(bs, beams.shape[1], settings) for bs in problem.serving_bs]
    sent = beams * factors
    return np.einsum("ki,kuij,kj->uk", sent.conj(), problem.R[problem.serving_bs], sent).real


def true_sinr(problem, result, settings):
    received_w = gains(problem, result.beams, settings) * result.power_w
    signal_w = received_w.diagonal()
    return signal_w / (received_w.sum(axis=1) - signal_w + problem.noise_w)


def needed_w(problem, beams, settings):
    coupling = gains(problem, beams, settings)
    own = np.diag(coupling.diagonal() * (1 + 1 / problem.sinr_target))
    return bs_power_w(problem, np.linalg.solve(own - coupling, problem.noise_w))


def test_antenna_errors_have_their_deviations_and_differ_by_seed_and_bs():
    settings = Settings(gain_error_db=3, phase_error_deg=10)
    factors = np.array([antenna_factors(bs, 16, settings) for bs in range(200)])
    assert (20 * np.log10(abs(factors))).std(axis=0).mean() == pytest.approx(3, rel=0.05)
    assert np.angle(factors, deg=True).std() == pytest.approx(10, rel=0.05)
    seeds = [simulation_of("pair", seed, gain_error_db=3).settings for seed in (0, 1)]
    assert not np.allclose(*(antenna_factors(0, 4, each) for each in seeds))


@pytest.mark.parametrize(("seed", "blind", "admit"), [(0, 0, 0), (1, 0, 1), (2, 1, 0), (3, 1, 1)])
def test_gain_errors_with_caps_2_db_above_the_need(seed, blind, admit):
    errors = {"gain_error_db": 3, "antenna_seed": seed}
    settings = Settings(**errors)
    problem = with_caps(HEX7, 10**0.2 * needed_w(HEX7, solve(HEX7).beams, settings))
    result = simulation_of(problem, blind=blind, admit=admit, **errors).run(1).result
    assert result.status == "feasible" and result.admitted.all()
    assert true_sinr(problem, result, settings) == pytest.approx(problem.sinr_target, rel=1e-3)
    least_w = solve(with_antenna_errors(problem, settings)).total_power_w
    assert 0 < 10 * np.log10(result.total_power_w / least_w) < 1


def test_gain_and_phase_errors_with_a_binding_cap():
    errors = {"gain_error_db": 1, "phase_error_deg": 10, "antenna_seed": 0}
    settings, free = Settings(**errors), HEX7
    usual_w = needed_w(free, solve(free).beams, settings)
    is_capped = usual_w == usual_w.max()
    sparing = solve(with_links(free, free.R / np.where(is_capped, 3, 1)[:, None, None, None]))
    reachable_w = needed_w(free, sparing.beams, settings)
    assert reachable_w[is_capped] < usual_w[is_capped]
    problem = with_caps(free, np.where(is_capped, reachable_w, np.inf))
    simulation = simulation_of(problem, **errors)
    air, result = watch_air(simulation), simulation.run(2).result
    assert result.status == "feasible"
    assert (true_sinr(problem, result, settings) > 0.999 * problem.sinr_target).all()
    assert result.total_power_w < 10**0.1 * reachable_w.sum()
    assert_within_caps(air, problem)


def test_the_monitor_and_a_moving_user_see_the_same_errors():
    x_m, y_m = PAIR.user_positions_m[0]
    walk = Event(at_s=0.1, user=0, action="move", path_m=[(x_m + 20, y_m)], speed_mps=200)
    simulation = simulation_of("pair", 5, [walk], gain_error_db=3, phase_error_deg=20)
    result, timeline = simulation.run(2).result, simulation.scenario.timeline
    sinr = true_sinr(timeline.problem_at(timeline.states(2)), result, simulation.settings)
    assert result.status == "feasible"
    assert sinr == pytest.approx(PAIR.sinr_target, rel=1e-3)
    assert sinr == pytest.approx(10 ** (result.sinr_db / 10))


def test_fresh_estimates_leave_the_verdict_standing():
    simulation = simulation_of("pair", pilots=64, estimate_period_s=1, delay_ms=20)
    air = watch_air(simulation)
    simulation.run(1)
    simulation.run_until(10.0)
    assert len({on_air.beams.tobytes() for at_s, _, on_air in air if 0.9 < at_s < 3.9}) > 4
    lost = simulation.run_until(
        40.0, lambda: simulation.monitor.assessment.result.status != "feasible"
    )
    assert not lost


def test_a_user_who_moves_is_followed_through_fresh_estimates():
    x_m, y_m = PAIR.user_positions_m[0]
    walk = Event(at_s=2, user=0, action="move", path_m=[(y_m, -x_m)], speed_mps=5000)
    simulation = simulation_of("pair", 0, [walk], pilots=256, estimate_period_s=0.2)
    timeline = simulation.scenario.timeline
    simulation.run(1)
    simulation.run_until(timeline.end_s + 0.1)
    true = timeline.problem_at(timeline.states(9)).R[:, 0]
    held = simulation.hosts["users0"].node._estimates().dense()[:, 0]
    assert np.linalg.norm(held - true) < 0.3 * np.linalg.norm(true)
    assert np.linalg.norm(PAIR.R[:, 0] - true) > 0.6 * np.linalg.norm(true)


def offer(steady, matrices):
    return steady.offer(dict(enumerate(matrices)))


@pytest.mark.parametrize("pilots", [16, 1000])
@pytest.mark.parametrize("antennas", [1, 4])
def test_noise_is_no_news_and_a_change_is(pilots, antennas):
    rng, steady = np.random.default_rng(0), SteadyEstimate()
    here, there = (HEX7.R[:, user, :antennas, :antennas] for user in (0, 5))
    news = [offer(steady, estimated(here, pilots, 30, rng)) for _ in range(110)]
    assert news[0] and sum(news[10:]) <= 2
    assert offer(steady, estimated(there, pilots, 30, rng))


def test_exact_matrices_that_change_are_always_news():
    rng, here, there = np.random.default_rng(0), HEX7.R[:, 0], HEX7.R[:, 1]
    # As a ray tracer gives for a walker: paths beat against each other on some links only.
    beating = np.array([0.01, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3])[:, None, None]
    for matrices in (
        [here + share * (there - here) for share in np.linspace(0, 0.1, 30)],
        [here * rng.uniform(0.9, 1.1) for _ in range(30)],
        [here, here + 0.01 * there] * 15,
        [here + beating * rng.uniform(size=(7, 1, 1)) * here.conj() * 10 for _ in range(30)],
    ):
        steady = SteadyEstimate()
        assert all(offer(steady, each) for each in matrices)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("net")
    scenario = folder / "errors.toml"
    write_npz(PAIR, folder / "pair.npz")
    scenario.write_text('problem = "pair.npz"\n[network]\ngain_error_db = 3\nkeepalive_s = 0.1\n')
    done = cellbeam("deploy", scenario, "--out", folder / "net", "--base-port", free_base_port(3))
    assert done.returncode == 0, done.stderr
    return folder / "net"


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


def reported(node):
    return node._radio.correlations()[:, 0]


@pytest.mark.asyncio
async def test_raw_pilots_give_the_matrices(folder):
    rng, pilots, noise = np.random.default_rng(0), 20_000, float(PAIR.R[0, 0, 0, 0].real)
    white = rng.standard_normal((2, 2, pilots, 8)).view(complex) / np.sqrt(2)
    values, vectors = np.linalg.eigh(PAIR.R[:, 0])
    channels = np.einsum("mij,mj,mpj->mpi", vectors, values.clip(0) ** 0.5, white[0])
    samples = channels.conj() + noise**0.5 * white[1]  # hᴴx, one antenna at a time
    request = {"type": "pilots", "user": 0, "antennas": 4, "noise_variance": noise}
    async with open_users(folder / "users0" / "node.toml") as node:
        answer = await node._answer(request | {"samples": samples.astype("<c16").tobytes()})
        assert answer == {"serving_bs": 0}
        before = reported(node)
        assert np.linalg.norm(before - PAIR.R[:, 0]) < 0.05 * np.linalg.norm(PAIR.R[:, 0])
        for bad, variance, cause in [
            (samples[0], 0, r"must be \[2, P, 4\]"),
            (samples[:, :0], 0, "one or more pilots"),
            (samples * np.nan, 0, "NaN"),
            (0 * samples, noise, "hears no BS"),
            ("text", 0, "array of numbers"),
            (samples, -90, "not in decibels"),
        ]:
            with pytest.raises(InputError, match=cause):
                node.add_pilots(0, bad, noise_variance=variance)
        with pytest.raises(InputError, match="2 × P × 4"):
            await node._answer(request | {"samples": bytes(48)})
        assert np.array_equal(reported(node), before)


@pytest.mark.asyncio
async def test_a_real_radios_noise_is_withheld_until_it_stops(folder):
    rng = np.random.default_rng(0)
    estimates = [estimated(PAIR.R[:, 0], 64, 30, rng) for _ in range(30)]
    async with open_users(folder / "users0" / "node.toml") as node:
        seen = []
        for matrices in estimates:
            node.set_channels(0, matrices)
            seen.append(reported(node).tobytes())
        assert len({*seen[10:]}) == 1
        await until(lambda: np.allclose(reported(node), estimates[-1], rtol=1e-6, atol=0))


@pytest.mark.asyncio
async def test_an_unknown_revision_is_refused_and_an_early_one_is_used(folder, caplog):
    measured = {"gain": 1e-9, "interference_w": 1e-12}
    async with (
        open_station(folder / "bs0" / "node.toml") as station,
        open_users(folder / "users0" / "node.toml") as node,
    ):
        node.set_channels(0, PAIR.R[:, 0])
        radio, track = node._radio, node._radio.tracks[0]
        await until(
            lambda: radio.expected[0] and radio.expected[0].revision == station.beams.revision
        )
        present = station.beams.revision
        for revision, cause in [(7, "7 is unknown.* bs0"), (-1, "from 0 to"), (2**53, r"2\^53")]:
            with pytest.raises(InputError, match=cause):
                node.add_measurement(0, revision=revision, **measured)
        late = {"type": "measurement", "user": 0, "revision": present - 1000} | measured
        assert "has passed" in (await node._answer(late))["dropped"]
        for ahead in (*range(1, 9), 1000):
            assert node.add_measurement(0, revision=present + ahead, **measured) is None
        assert track.fed_s == -np.inf
        node.set_channels(0, PAIR.R[:, 1])
        await until(lambda: track.fed_s > 0 and "is dropped" in caplog.text)


def test_deployed_nodes_get_one_seed(folder):
    roles = {"users0": "users", "users1": "users", "monitor": "monitor"}
    files = [read_node_file(folder / name / "node.toml", role) for name, role in roles.items()]
    assert {file.settings.antenna_seed for file in files} == {0}
    scenario = replace(load_scenario("pair"), seed=4)
    assert simulation_of(scenario, gain_error_db=1).settings.antenna_seed == 4
