import msgpack
import numpy as np
import pytest

from cellbeam import Problem, load, solve
from protocol.wire.packing import unpack_matrices
from tests.helpers.commands import assert_meets_targets
from tests.helpers.networks import KINDS, network
from tests.helpers.simulations import assert_reaches_optimum, simulation_of, stations


def feasible(kind, seed, **options):
    """A network with at least 1 dB to spare."""
    problem = network(kind, seed, **options)
    while solve(problem.with_targets(problem.sinr_target_db + 1)).status != "optimal":
        problem = problem.with_targets(problem.sinr_target_db - 3)
    return problem


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_fast_reaches_the_optimum_of_awkward_networks(kind, seed):
    problem = feasible(kind, seed, decades=3 * seed, odd_units=seed == 2)
    assert_reaches_optimum(simulation_of(problem, delay_ms=5))


@pytest.mark.parametrize("kind", KINDS)
def test_paper_reaches_the_optimum_of_awkward_networks(kind):
    problem = feasible(kind, 0, targets_db=(-15, -3))
    assert_reaches_optimum(simulation_of(problem, algorithm="paper"))


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_the_optimum_survives_delay_jitter_and_loss(algorithm):
    settings = {"delay_ms": 50, "jitter_ms": 20, "loss": 0.3, "algorithm": algorithm}
    outcome = assert_reaches_optimum(simulation_of("square", **settings))
    assert outcome.elapsed_s > 0.06  # two trips over the backhaul


def test_each_thread_may_have_its_own_period():
    periods = {"dual_period_s": 0.013, "beam_period_s": 0.05, "power_period_s": 0.007}
    assert_reaches_optimum(simulation_of("square", **periods))


def test_a_tighter_tolerance_is_met():
    result = simulation_of("square", tol=1e-9).run(30).result
    assert result.status == "optimal"
    assert result.total_power_w == pytest.approx(solve(load("square")).total_power_w, rel=1e-9)


def test_single_cell_meets_the_targets_with_more_power_and_no_backhaul():
    problem = load("square").with_targets(-5)
    outcome = simulation_of(problem, algorithm="single-cell").run(30)
    assert outcome.result.status == "feasible"
    assert outcome.backhaul == {"messages": 0, "bytes": 0}
    assert outcome.result.total_power_w > 1.001 * solve(problem).total_power_w
    assert_meets_targets(problem, outcome.as_json())


def test_a_dead_backhaul_is_never_called_optimal():
    outcome = simulation_of(load("square").with_targets(-5), loss=1).run(5)
    assert (outcome.result.status, outcome.elapsed_s) == ("not_converged", 5)
    assert_meets_targets(outcome.problem, outcome.as_json())


@pytest.mark.parametrize("delay_ms", [700, 2000, 3500])
def test_a_slow_backhaul_is_waited_for(delay_ms):
    assert simulation_of("square", delay_ms=delay_ms).run(200).result.status == "optimal"


def test_a_settled_network_sends_only_keepalives():
    simulation = simulation_of("pair")
    simulation.run(5)
    simulation.run_until(1.0)
    sent = []
    simulation.taps.append(lambda _, to, data: sent.append((to, msgpack.unpackb(data))))
    revisions = [station.power.on_air.revision for station in stations(simulation)]
    simulation.run_until(11.0)
    backhaul = [frame for to, frame in sent if to == "bs1" and frame["sender"] == "bs0"]
    assert len(backhaul) == 20
    assert not any(frame["messages"] for frame in backhaul)
    assert revisions == [station.power.on_air.revision for station in stations(simulation)]


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_each_matrix_and_dual_goes_only_where_table_one_sends_it(algorithm):
    square = load("square")
    linked = np.random.default_rng(1).random(square.R.shape[:2]) < 0.4
    linked[square.serving_bs, np.arange(square.user_count)] = True
    problem = Problem(square.R * linked[:, :, None, None], square.serving_bs, -10, 1e-12)
    simulation = simulation_of(problem, algorithm=algorithm, delay_ms=5, loss=0.2)
    seen = {"csi_report": set(), "csi_forward": set(), "dual_update": set()}

    def tap(sender, receiver, data):
        frame = msgpack.unpackb(data)
        assert not {"duals", "matrix"} & frame.keys()
        for message in frame.get("messages", []) if receiver != "monitor" else []:
            if "matrix" in message:
                bs = message.get("bs", int(receiver.removeprefix("bs")))
                matrix = unpack_matrices([message["matrix"]], problem.antenna_count)[0]
                np.testing.assert_array_equal(matrix, problem.R[bs, message["user"]])
                seen[message["type"]].add((sender, receiver, bs, message["user"]))
            elif "duals" in message:
                seen[message["type"]].update((sender, receiver, user) for user in message["users"])

    simulation.taps.append(tap)
    assert_reaches_optimum(simulation)
    links = [(bs, user, problem.serving_bs[user]) for bs, user in np.argwhere(linked)]
    crossing = [(bs, user, own) for bs, user, own in links if bs != own]
    assert seen["csi_report"] == {(f"users{own}", f"bs{own}", bs, u) for bs, u, own in links}
    assert seen["csi_forward"] == {(f"bs{own}", f"bs{bs}", bs, u) for bs, u, own in crossing}
    assert seen["dual_update"] == {(f"bs{own}", f"bs{bs}", u) for bs, u, own in crossing}


def test_a_base_station_alone_knows_nothing():
    simulation = simulation_of("pair")
    simulation.start("bs0")
    simulation.run_until(2)
    (station,) = stations(simulation)
    assert station.csi.own.ids == () and not station.csi.foreign
    assert station.backhaul_messages == 0
