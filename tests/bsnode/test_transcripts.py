"""Scripted scenarios, each with the transcript that it must give. Every `optimal` is checked."""

import re

import numpy as np
import pytest

from benchmarks.networks import hexagonal_drop
from bsnode.coordination.states import TRANSITIONS
from cellbeam import Problem, load, solve
from cellbeam.problem import derived
from cellbeam.scenarios.timeline import Event
from tests.helpers.associations import least_power_w, small_network, swapped
from tests.helpers.limited_pair import limited
from tests.helpers.networks import bs_power_w, with_caps
from tests.helpers.release import SECOND, with_released_stations, with_released_users
from tests.helpers.small_drops import capped, chain, trio
from tests.helpers.transcripts import DELAY_S, FOLDER, Script


def crowd(*counts):
    """Cells of one antenna, in each of which only one user can reach 3 dB."""
    serving_bs = np.repeat(range(len(counts)), counts)
    gains = np.where(np.arange(len(counts))[:, None] == serving_bs, 1.0, 0.01)
    gains *= 1 + 0.1 * np.arange(len(serving_bs))
    return Problem(gains[:, :, None, None], serving_bs, 3 + 0.1 * np.arange(len(serving_bs)), 1e-3)


def two_caps_and_a_restart():
    script = Script(capped(trio(), [5, 1, 2]))
    script.until("optimal")
    script.wait(8)
    script.restart("bs0")
    script.wait(12)
    script.until("optimal")
    return script


def caps_in_partial_views():
    script = Script(capped(chain(), [1, 4, 1, 2, 1]))
    script.until("optimal")
    for user in (1, 3):
        script.target(user, 0)
    script.until("optimal")
    script.wait(15)
    return script


def overload_in_partial_views():
    script = Script(capped(chain(), [1, 4, 1, 1, 1], share=0.5))
    script.until_mode("bs1", "overloaded")
    script.target(1, 0)
    script.until("optimal")
    return script


def admission_in_partial_views():
    script = Script(capped(chain(), [1, 4, 4, 1, 1], share=0.5), admit=True)
    script.until("optimal")
    script.target(0, -5)
    script.until("optimal")
    assert script.result.admitted.sum() == 4
    return script


def overload_with_no_caps():
    scenario = hexagonal_drop(0, 2, 2, 2, 25)
    end_m = tuple(scenario.problem.user_positions_m[0] + 1)
    move = Event(at_s=0.7, user=0, action="move", path_m=[end_m], speed_mps=100)
    script = Script(scenario, events=[move])
    script.until("infeasible")
    script.wait(290)
    for user in range(4):
        script.target(user, -10)
    script.until("optimal")
    return script


def overload_with_no_reports():
    script = Script(crowd(2, 1), lookahead=False)
    script.until_mode("bs0", "overloaded")
    script.target(0, -10)
    script.until("optimal")
    script.target(0, 3)
    script.until_mode("bs0", "overloaded")
    return script


def overload_at_the_caps():
    # With far lower caps the share is so flat in the prices that rounding picks the last round.
    script = Script(with_caps(trio(), bs_power_w(trio(), solve(trio()).power_w) / 1.2), blind=True)
    script.until("infeasible")
    script.wait(10)
    return script


def max_min():
    script = Script(capped(trio(), [5, 1, 2], share=0.5), objective="max-min")
    script.until("optimal")
    best = solve(script.simulation.scenario.problem, objective="max-min")
    assert script.result.target_margin_db == pytest.approx(best.target_margin_db, abs=0.01)
    return script


def a_cap_with_no_reports():
    script = Script(capped(trio(), [3, 1, 1]), lookahead=False)
    script.until("optimal")
    return script


def a_cap_on_estimates():
    script = Script(capped(trio(), [5, 1, 1]), pilots=256)
    script.until("feasible")
    return script


def estimates_that_cannot_meet_the_targets():
    problem = capped(trio(), [20, 20, 20], share=1.001)
    script = Script(problem, pilots=8, blind=True)
    script.until("overloaded")
    assert solve(problem).status == "optimal"
    return script


def admission_on_estimates():
    script = Script(capped(trio(), [20, 20, 20], share=1.001), pilots=8, admit=True)
    script.until("feasible")
    return script


def a_cap_under_noise():
    settings = {"pilots": 64, "measurement_noise_db": 1, "power_period_s": 0.002}
    script = Script(capped(load("pair").with_targets(0), [5, 1]), **settings)
    script.until("feasible")
    return script


def beside_older_nodes():
    def prepare(simulation):
        with_released_stations(simulation, ["bs3"], SECOND)
        return with_released_users(simulation, ["users1"], SECOND)

    script = Script(capped(chain(), [1, 3, 1, 1, 1], share=1.02), prepare, pilots=256)
    script.until("feasible")
    return script


def trials_in_a_whole_view():
    script = Script(crowd(3, 1), admit=True)
    script.until("optimal")
    script.target(3, 0)
    script.until("optimal")
    script.target(3, 1)
    script.until_mode("bs0", "trying")
    script.target(script.simulation.hosts["bs0"].node.rounds.state.candidate, -20)
    script.until("optimal")
    for user in np.flatnonzero(script.result.admitted[:3]):
        script.target(user, -20)
    script.until("optimal")
    assert script.result.admitted.all()
    return script


def trials_that_collide():
    script = Script(crowd(2, 2), admit=True, lookahead=False)
    script.until("optimal")
    for user in np.flatnonzero(script.result.admitted):
        script.target(user, 4)
    script.wait(3)
    script.until("optimal")
    script.wait(220)
    script.pause(["bs0", "bs1"], max(script.retries_s("bs0", "bs1")))
    script.wait(40)
    assert script.result.status == "optimal"
    return script


def trials_on_a_timer():
    script = Script(crowd(3, 1), admit=True, lookahead=False)
    script.until("optimal")
    rounds, served = script.simulation.hosts["bs0"].node.rounds, script.result.admitted[:3].argmax()
    script.wait(10)
    script.pause(["bs0"], max(script.retries_s("bs0")))
    script.wait(10)
    script.until_mode("bs0", "holding")
    script.target(served, 4)
    script.until("optimal")
    script.until_mode("bs0", "retrying")
    script.target(rounds.state.candidate, 5)
    script.until("optimal")
    return script


def a_trial_that_only_time_earns():
    problem = Problem(np.array([[1, 0.5], [0.5, 1]])[:, :, None, None], [0, 1], [10, 0], 1e-3)
    script = Script(problem, admit=True, lookahead=False, delay_ms=5)
    script.until("optimal")
    rejected, served = script.result.admitted.argsort()
    script.wait(int((script.retries_s(f"bs{rejected}")[0] - script.simulation.now_s) / DELAY_S) - 2)
    script.target(served, -20)
    script.wait(20)
    script.until("optimal")
    assert script.result.admitted.all()
    return script


def admission_with_the_published_updates():
    script = Script(crowd(2, 1), admit=True, algorithm="paper", ceiling_db=20)
    script.until("optimal")
    assert script.result.admitted.sum() == 2
    return script


def max_min_with_room_to_spare():
    script = Script(with_caps(load("pair"), [1e-3, 2e-3]), objective="max-min")
    script.until("optimal")
    assert script.result.target_margin_db > 1
    return script


def walk(scenario, user, start_s, toward_m, speed_mps):
    end_m = tuple(scenario.problem.bs_positions_m[scenario.problem.serving_bs[user]] + toward_m)
    return Event(at_s=start_s, user=user, action="move", path_m=[end_m], speed_mps=speed_mps)


def an_overload_that_a_move_ends():
    scenario = hexagonal_drop(0, 2, 1, 1, 35)
    script = Script(scenario, events=[walk(scenario, user, 0.5, 20, 1e4) for user in (0, 1)])
    script.until("infeasible")
    script.until("optimal", most_delays=40)
    return script


def a_rejection_among_users_who_never_rest():
    scenario = hexagonal_drop(0, 2, 2, 1, 3)
    events = [walk(scenario, user, 0.0, 30, 60) for user in range(4)]
    script = Script(scenario, events=events, admit=True, lookahead=False, csi_period_s=0.05)
    script.simulation.run_until(4.0)
    assert script.retries_s("bs0") and script.retries_s("bs1")
    return script


def a_trial_once_a_neighbours_user_has_gone():
    script = Script(
        crowd(2, 1), events=[Event(at_s=6, user=2, action="leave")], admit=True, lookahead=False
    )
    script.until_mode("bs0", "holding")
    script.until_mode("bs0", "trying", most_delays=60)
    script.until("optimal")
    return script


def clashing_row():
    """Five cells of one antenna in a row, of which the second and third drown each other."""
    gains = np.eye(5) + 0.01 * (np.eye(5, k=1) + np.eye(5, k=-1))
    gains[1, 2], gains[2, 1] = 0.9, 0.8
    return Problem(gains[:, :, None, None], range(5), 3, 1e-3)


def duals_at_their_ceiling_in_partial_views():
    script = Script(clashing_row())
    script.until_mode("bs1", "overloaded")
    script.target(1, -10)
    script.until("optimal")
    return script


def admission_with_no_caps_in_partial_views():
    script = Script(clashing_row(), admit=True)
    script.until("optimal")
    assert script.result.admitted.sum() == 4
    return script


def max_min_under_loss():
    problem = capped(trio(), [5, 1, 2], share=0.5)
    script = Script(problem, objective="max-min", loss=0.2, jitter_ms=10)
    script.until("optimal")
    return script


def every_kind_of_limit():
    script = Script(limited(("antenna", "group", "protected")))
    script.until("optimal")
    return script


def a_protected_receiver_on_estimates():
    script = Script(limited(("protected",)), pilots=256)
    script.until("feasible")
    return script


def antenna_errors_with_no_limits():
    script = Script(trio().with_targets(6), gain_error_db=3, phase_error_deg=20)
    script.until("feasible")
    script.wait(20)
    return script


def users_who_swap():
    script = Script(swapped(), association="best")
    script.until("optimal")
    assert script.result.total_power_w == pytest.approx(least_power_w(swapped()), rel=2e-4)
    return script


def users_who_swap_on_estimates():
    script = Script(swapped(), association="best", pilots=256, measurement_noise_db=1)
    script.until("feasible")
    return script


def moves_before_rejections():
    caps_w = np.full(2, solve(swapped(), association="best").total_power_w)
    script = Script(swapped(max_power_w=caps_w), association="best", admit=True)
    script.until("optimal")
    assert script.result.admitted.all()
    return script


def moves_in_turn_and_one_undone():
    # In many such networks a price runs off until rounding stops it, which differs by processor.
    script = Script(small_network(2, caps_w=1.0), association="best", objective="max-min")
    script.until("feasible")
    return script


def moves_under_caps_in_partial_views():
    problem = capped(chain(), [1, 4, 1, 2, 1])
    script = Script(derived(problem, serving_bs=np.array([0, 2, 2, 3, 3])), association="best")
    script.until("optimal")
    assert script.result.serving_bs.tolist() == problem.serving_bs.tolist()
    return script


SCRIPTS = [
    two_caps_and_a_restart,
    caps_in_partial_views,
    overload_in_partial_views,
    admission_in_partial_views,
    overload_with_no_caps,
    overload_with_no_reports,
    overload_at_the_caps,
    max_min,
    a_cap_with_no_reports,
    a_cap_on_estimates,
    estimates_that_cannot_meet_the_targets,
    admission_on_estimates,
    a_cap_under_noise,
    beside_older_nodes,
    trials_in_a_whole_view,
    trials_that_collide,
    trials_on_a_timer,
    a_trial_that_only_time_earns,
    admission_with_the_published_updates,
    max_min_with_room_to_spare,
    duals_at_their_ceiling_in_partial_views,
    admission_with_no_caps_in_partial_views,
    an_overload_that_a_move_ends,
    a_rejection_among_users_who_never_rest,
    a_trial_once_a_neighbours_user_has_gone,
    max_min_under_loss,
    every_kind_of_limit,
    a_protected_receiver_on_estimates,
    antenna_errors_with_no_limits,
    users_who_swap,
    users_who_swap_on_estimates,
    moves_before_rejections,
    moves_in_turn_and_one_undone,
    moves_under_caps_in_partial_views,
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_transcript(script):
    script().check(script.__name__)


def test_the_transcripts_cover_every_transition():
    text = "".join((FOLDER / f"{script.__name__}.txt").read_text("utf-8") for script in SCRIPTS)
    assert set(re.findall(r"bs\d (\w+ to \w+: .*)", text)) == {
        f"{mode.value} to {to.value}: {cause.value}"
        for mode, row in TRANSITIONS.items()
        for cause, to in row.items()
    }
