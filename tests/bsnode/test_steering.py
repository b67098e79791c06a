"""Each part of the steering alone: no node, no link and no clock."""

import math

import numpy as np
import pytest

from bsnode.backhaul import Neighbourhood
from bsnode.steering import tuning
from bsnode.steering.admission import Admission, Evidence, Rival, Situation
from bsnode.steering.limiter import Limiter
from bsnode.steering.model import Limit, Model
from bsnode.steering.squeeze import Squeeze
from bsnode.steering.steering import State, Steering
from bsnode.steering.stillness import Stillness
from bsnode.steering.view import gather
from cellbeam import load, solve
from cellbeam.scenarios.settings import Settings
from protocol.wire.messages import DualUpdate
from protocol.wire.sheet import Sheet, user_keys
from tests.helpers.networks import bs_power_w, with_caps, with_links
from tests.helpers.simulations import simulation_of, stations


def sheet_of(problem, result, bs, **fields):
    """What that BS would say of these beams."""
    users = np.argsort(problem.serving_bs != bs, kind="stable")
    own = np.flatnonzero(problem.serving_bs == bs)
    beams = result.beams[own]
    gains = np.einsum("ki,cij,kj->kc", beams.conj(), problem.R[bs, users], beams).real
    keys = np.concatenate([user_keys(int(problem.serving_bs[user]), [user]) for user in users])
    values = [problem.sinr_target[own], problem.noise_w[own], result.duals[users], gains.ravel()]
    return Sheet(
        bs=bs,
        user_count=len(own),
        columns=keys.tobytes(),
        values=np.concatenate(values).tobytes(),
        lone_w=float(result.power_w[own].sum()),
        **fields,
    )


def test_the_model_gives_the_duals_and_powers_of_the_central_solver():
    problem = load("hex7")
    best = solve(problem)
    model = Model.of([sheet_of(problem, best, bs) for bs in range(7)])
    point = model.solve(np.ones(7), goal=1.0, most_rise=1e9, caps_w=math.inf)
    assert point.limit is Limit.NONE
    np.testing.assert_allclose(point.duals, best.duals, rtol=1e-6)
    np.testing.assert_allclose(point.power_w, best.power_w, rtol=1e-6)
    short = model.solve(np.ones(7), goal=1.0, most_rise=1e9, caps_w=best.total_power_w / 2)
    assert short.limit is Limit.CAPS and 0.5 < short.share < 1
    assert short.power_w.sum() == pytest.approx(best.total_power_w / 2)


def test_a_partial_model_takes_the_rest_as_given():
    problem = load("hex7")
    best = solve(problem)
    model = Model.of([sheet_of(problem, best, bs) for bs in (2, 5)])
    point = model.solve(np.ones(2), goal=1.0, most_rise=1e9, caps_w=math.inf)
    np.testing.assert_allclose(point.duals, best.duals[np.isin(problem.serving_bs, (2, 5))], 1e-6)


def test_steps_alone_find_the_prices_of_two_caps():
    problem, prices = load("hex7").with_targets(3), np.array([1, 4, 1, 1, 2, 1, 1])
    priced = solve(with_links(problem, problem.R / prices[:, None, None, None]))
    caps_w = np.where(prices > 1, bs_power_w(problem, priced.power_w) / prices, np.inf)
    # A run with no caps leaves each BS's matrices in its dual thread.
    simulation = simulation_of(with_caps(problem, None))
    simulation.run(5)
    duals = [bs.dual for bs in stations(simulation)]
    steerings = [Steering(bs, Settings(), caps_w[bs], 7) for bs in range(7)]
    for turn in range(20):
        updates = {
            bs: DualUpdate(
                users=dual.own.ids, duals=tuple(dual.duals), sheet=steerings[bs].statement.sheet
            )
            for bs, dual in enumerate(duals)
        }
        for bs, steering in enumerate(steerings):
            live = {other: update for other, update in updates.items() if other != bs}
            heard = {f"bs{other}": update for other, update in live.items()}
            steering.step(duals[bs], Neighbourhood(heard, live, round_s=1.0), turn, turn == 0)
    assert {steering.state for steering in steerings} == {State.SHARED}
    assert [dual.price for dual in duals] == pytest.approx(prices, rel=0.01)
    assert all(steering.is_settled(20.0) for steering in steerings)


def empty_sheet(bs, *neighbours, **fields):
    return Sheet(
        bs=bs, user_count=0, columns=b"", values=b"", lone_w=0.0, neighbours=neighbours, **fields
    )


def update_of(sheet, *relayed):
    return DualUpdate(users=(), duals=(), sheet=sheet, relayed=relayed)


def test_a_far_sheet_is_taken_along_one_shortest_path():
    fresh, stale = empty_sheet(3, 1, 2, asks=1), empty_sheet(3, 1, 2, asks=2)
    updates = {1: update_of(empty_sheet(1, 0, 3), fresh), 2: update_of(empty_sheet(2, 0, 3), stale)}
    near = gather(empty_sheet(0, 1, 2), updates, wide=False)
    assert (len(near.sheets), near.wanted, near.is_whole) == (3, {}, False)
    wide = gather(empty_sheet(0, 1, 2), updates, wide=True)
    assert (wide.sheets[3], wide.wanted, wide.hops, wide.is_whole) == (fresh, {1: (3,)}, 2, True)


@pytest.mark.parametrize("flag", ["blocked", "draft"])
def test_a_view_with_a_gap_is_not_whole(flag):
    updates = {1: update_of(empty_sheet(1, 0, **{flag: True}))}
    assert not gather(empty_sheet(0, 1), updates, wide=True).is_whole


def test_a_slow_crawl_is_not_still():
    stillness = Stillness()
    for now_s in range(100):
        stillness.note(0.004, now_s)
    assert stillness.from_s(0.01, round_s=1.0) > 99
    assert stillness.from_s(1.0, round_s=1.0) == -math.inf


@pytest.mark.parametrize("slope", [0.05, 0.25, 1.0])
def test_the_squeeze_ends_just_under_the_cap(slope):
    squeeze = Squeeze(1.0)

    def excess():
        return slope * math.log(3 / squeeze.value)

    for _ in range(12):
        if not squeeze.is_content(excess(), 1e-4):
            squeeze.step(excess(), 1e-4)
    assert -2e-5 <= excess() <= 0


def test_the_limiter_starts_from_what_was_needed_and_grows_by_rounds():
    limiter = Limiter()
    limiter.note_power(5.0, lone_w=1.0)
    limiter.hold(0.0, 1.0, may_grow=True)
    limiter.hold(0.1, 1.0, may_grow=True)
    limiter.hold(1.0, 1.0, may_grow=False)
    assert limiter.most_w(1.0) == 5 * tuning.HEADROOM
    limiter.hold(2.0, 1.0, may_grow=True)
    assert limiter.most_w(1.0) == 5 * tuning.HEADROOM * tuning.HEADROOM_GROWTH
    limiter.lift()
    assert limiter.most_w(1.0) == math.inf


def among(*users, channels=0):
    return Situation(frozenset(users), 0, channels)


def with_user_1_barred():
    admission = Admission(bs=1)
    admission.step(Evidence(among(1, 2, 3), is_overloaded=True, culprits=[1]), 0.0)
    assert admission.barred == {1}
    return admission


def test_a_bar_stands_while_its_reason_does():
    admission = with_user_1_barred()
    admission.step(Evidence(among(2, 3, 4), fits=True), 1e6)
    assert (admission.candidate, admission.deciding, admission.due_s) == (None, False, math.inf)


@pytest.mark.parametrize("fits", [True, False])
def test_a_barred_user_is_tried_once_another_has_gone(fits):
    admission = with_user_1_barred()
    admission.step(Evidence(among(2), fits=True), 1.0)
    assert (admission.candidate, admission.left_out, admission.holds_air) == (1, set(), True)
    admission.step(Evidence(among(1, 2), fits=fits, is_overloaded=not fits), 2.0)
    assert (admission.barred, admission.candidate) == (set() if fits else {1}, None)


def test_new_channels_earn_a_trial_only_after_a_wait():
    admission, drifted = with_user_1_barred(), Evidence(among(2, 3, channels=1), fits=True)
    admission.step(drifted, 1.0)
    assert (admission.candidate, admission.due_s) == (None, tuning.FIRST_RETRY_S)
    admission.step(drifted, admission.due_s)
    assert (admission.candidate, admission.deciding) == (1, False)


def test_trials_take_turns():
    admission = with_user_1_barred()
    admission.step(Evidence(among(2), fits=True, rivals=[Rival(0, True, False)]), 1.0)
    assert (admission.candidate, admission.deciding) == (None, True)
