"""Base stations that choose among themselves who serves whom."""

from collections import Counter

import numpy as np
import pytest

from cellbeam import Problem, load, solve
from cellbeam.files.problems import write_npz
from cellbeam.problem import derived
from cellbeam.scenarios.timeline import Event
from protocol.runtime.config import read_node_file
from testbed.chaos.invariants import OneServer, Violation
from tests.helpers.associations import least_power_w, small_network, swapped
from tests.helpers.commands import cellbeam, cellbeam_json
from tests.helpers.reference import shared_file
from tests.helpers.release import SECOND, with_released_stations
from tests.helpers.simulations import assert_within_caps, simulation_of, watch_air
from usernode.from_file import build_fed_user_node

pytestmark = pytest.mark.slow


def choosing(problem, **settings):
    return simulation_of(problem, **{"delay_ms": 20, "association": "best"} | settings)


def servers_over_time(air):
    """After each change on air, how many BSs serve each user."""
    served = {}
    for _, name, on_air in air:
        served[name] = on_air.users
        yield Counter(user for users in served.values() for user in users)


@pytest.mark.parametrize("seed", range(12))
def test_the_network_agrees_with_exhaustive_search(seed):
    problem = small_network(seed, unequal=seed % 2, restricted=seed // 2 % 2)
    least_w = least_power_w(problem)
    result = choosing(problem, loss=0.1, blind=seed % 3 == 0).run(20).result
    assert result.status == ("infeasible" if np.isinf(least_w) else "optimal")
    assert np.isinf(least_w) or result.total_power_w == pytest.approx(least_w, rel=2e-4)


def test_nobody_goes_unserved_in_a_handover_and_nobody_moves_after_the_verdict():
    simulation = choosing(problem := swapped(), loss=0.2)
    air, result = watch_air(simulation), simulation.run(10).result
    assert result.status == "optimal" and result.moved_users == (0, problem.user_count - 1)
    assert result.given_power_w > result.total_power_w
    simulation.run_until(simulation.now_s + 5)
    assert (simulation.monitor.assessment.result.serving_bs == result.serving_bs).all()
    ever = set()
    for counts in servers_over_time(air):
        assert ever <= counts.keys()
        ever |= counts.keys()


def test_a_user_goes_only_where_it_is_allowed():
    allowed_bs = np.ones((2, swapped().user_count), bool)
    allowed_bs[0, 0] = False
    result = choosing(problem := swapped(allowed_bs=allowed_bs)).run(10).result
    assert result.status == "optimal" and result.moved_users == (problem.user_count - 1,)


def test_a_user_is_moved_before_anyone_is_rejected():
    caps_w = np.full(2, solve(swapped(), association="best").total_power_w)
    problem = swapped(max_power_w=caps_w)
    assert not solve(problem, admit=True).admitted.all()
    simulation = choosing(problem, admit=True)
    air, result = watch_air(simulation), simulation.run(20).result
    assert result.status == "optimal" and result.admitted.all()
    assert_within_caps(air, problem)


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_max_min_does_no_worse_than_as_given(seed):
    problem = small_network(seed, caps_w=1.0)
    result = choosing(problem, objective="max-min").run(30).result
    assert result.status in ("optimal", "feasible")
    assert result.target_margin_db >= solve(problem, objective="max-min").target_margin_db - 0.01


def test_a_move_whose_harm_is_proven_is_undone_before_the_prices_settle():
    """To wait for them takes this network 214 delays, and ends at the same margin."""
    problem = small_network(13, caps_w=1.0)
    result = choosing(problem, objective="max-min").run(160 * 0.02).result
    assert result.status == "feasible"
    assert result.target_margin_db == pytest.approx(4.26, abs=0.01)
    as_given, as_moved = (
        solve(derived(problem, serving_bs=serving_bs), objective="max-min").target_margin_db
        for serving_bs in (problem.serving_bs, result.serving_bs)
    )
    assert result.target_margin_db == pytest.approx(as_moved, abs=0.01)
    assert as_moved > as_given


def test_with_estimates_and_noise():
    result = choosing(swapped(), pilots=256, measurement_noise_db=1).run(10).result
    assert result.status == "feasible"
    assert (result.serving_bs == solve(swapped(), association="best").serving_bs).all()


def test_a_user_who_walks_across_the_border_is_handed_over_once():
    far_m = load("pair").bs_positions_m[1] + (0, 200)
    walk = {"at_s": 0.5, "user": 0, "action": "move", "path_m": [far_m.tolist()], "speed_mps": 600}
    simulation = choosing("pair", events=[Event.model_validate(walk)])
    air, result = watch_air(simulation), simulation.run(20).result
    assert result.status in ("optimal", "feasible") and result.serving_bs[0] == 1
    at_first = [0 in on_air.users for _, name, on_air in air if name == "bs0"]
    assert np.count_nonzero(np.diff(at_first[at_first.index(True) :])) == 1


def test_beside_an_older_base_station_targets_are_met_with_no_false_optimum():
    simulation = choosing(swapped().with_targets(-30))
    with_released_stations(simulation, ["bs1"], SECOND)
    assert simulation.run(20).result.status == "feasible"


def test_a_ray_traced_network():
    simulation = choosing(load(shared_file("field/etoile.npz")))
    outcome = simulation.run(2)
    assert outcome.result.status == "optimal" and outcome.elapsed_s <= 25 * 0.02
    assert outcome.result.total_power_w == pytest.approx(0.99925, rel=2e-4)


def test_real_processes_prove_it_blind(tmp_path):
    write_npz(problem := swapped(), path := tmp_path / "swapped.npz")
    report = cellbeam_json("run", path, "--blind", "--association", "best")
    assert report["status"] == "optimal" and report["moved_users"] == [0, problem.user_count - 1]
    best_w = solve(problem, association="best").total_power_w
    assert report["total_power_w"] == pytest.approx(best_w, rel=2e-4)


def test_a_radio_keeps_its_allowed_base_stations(tmp_path):
    allowed_bs = np.ones((2, swapped().user_count), bool)
    allowed_bs[0, 0] = False
    write_npz(swapped(allowed_bs=allowed_bs), path := tmp_path / "swapped.npz")
    flags = "--radio", "socket", "--association", "best", "--out", tmp_path / "net"
    assert cellbeam("deploy", path, *flags).returncode == 0
    file = read_node_file(path := tmp_path / "net" / "users1" / "node.toml", "users")
    assert file.allowed_bs == ((1,), *[(0, 1)] * (len(file.users) - 1))
    assert build_fed_user_node(file, path, 0).users == file.users
    wrong = file.model_copy(update={"allowed_bs": ((0,),) * len(file.users)})
    with pytest.raises(ValueError, match=r"node\.toml: allowed_bs"):
        build_fed_user_node(wrong, path, 0)


def test_the_chaos_check_fails_a_user_who_stays_with_two_base_stations():
    check = OneServer(healed_s=1.0, longest_s=2.0)
    check.note_air("bs0", (4,), 0.0)
    check.note_air("bs1", (4,), 0.5)
    check.check(2.9)
    with pytest.raises(Violation, match="user 4"):
        check.check(3.1)


@pytest.mark.parametrize("admit", [False, True])
def test_an_idle_bs_takes_a_user_whom_a_cap_fails_though_it_needs_far_more_power(admit):
    gains = np.array([1.0, 1e-2]).reshape(2, 1, 1, 1)
    problem = Problem(gains, [0], 0, 1.0, max_power_w=[0.5, np.inf])
    result = choosing(problem, admit=admit).run(10).result
    assert result.status in ("optimal", "feasible") and result.admitted.all()
    assert result.serving_bs.tolist() == [1]
    assert result.total_power_w == pytest.approx(100)


def test_an_offer_that_is_withdrawn_holds_up_no_verdict():
    simulation = choosing(swapped())
    simulation.run(10)
    station = simulation.hosts["bs0"].node
    station.rounds._writer.offers.newest_s = simulation.now_s
    station._dual_pace.wake()
    simulation.reconnect("bs0", "monitor")
    assert simulation.run_until(
        simulation.now_s + 1, lambda: station.rounds.statement.report.unsure
    )
    simulation.run_until(simulation.now_s + 2)
    assert not station.rounds.statement.report.unsure
