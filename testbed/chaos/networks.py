"""Draws a small network, and the changes that it goes through."""

from dataclasses import replace
from random import Random
from typing import Any

import numpy as np

from cellbeam.arrays import Floats, adjoint
from cellbeam.certificate.usage import bs_power_w, has_cap
from cellbeam.constraints import checked_arrays
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.scenario import Scenario, build_scenario
from cellbeam.scenarios.schema import ScenarioFile
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import MOVE_STEP_S, Event
from cellbeam.solver.central import solve
from testbed.chaos.schedule import log_uniform

_OVERLOAD_DB = 30.0
_SPARSE_SHARE = 0.005  # each takes as long as fifty others
# A step of the paper's closes 1/(1 + γ) of the gap, so far higher targets take it minutes.
_MAX_PAPER_TARGET_DB = 10.0


def draw_scenario(rng: Random, length_s: float) -> Scenario:
    """Every event is over by `length_s`."""
    cells = 7 if rng.random() < 0.03 else rng.choice((2, 2, 2, 2, 3, 3, 4))
    is_sparse = rng.random() < _SPARSE_SHARE
    cells = rng.randint(19, 24) if is_sparse else cells
    users_per_cell = [rng.choice((1, 1, 2)), 1, *rng.choices((0, 1, 1, 2), k=cells - 2)]
    rng.shuffle(users_per_cell)
    file = {
        "seed": rng.getrandbits(32),
        "layout": {"shape": "hexagonal", "cells": cells},
        "drop": {"users_per_cell": users_per_cell},
        "channel": {"antennas": rng.choice((1, 2, 4, 4))}
        | ({"link_floor_db": rng.uniform(10, 18)} if is_sparse else {}),
    }
    scenario = build_scenario(ScenarioFile.model_validate(file))
    problem = _loaded(rng, scenario.problem)
    if rng.random() < (0.75 if is_sparse else 0.25):
        problem = _capped(rng, problem)
    if rng.random() < 0.15 and not is_sparse:
        problem = _limited(rng, problem)
    events = [
        event
        for _ in range(rng.choice((0, 0, 1, 2)))
        for event in _draw_story(rng, problem, length_s)
    ]
    scenario = replace(scenario, problem=problem, events=events)
    last_states = scenario.timeline.states(scenario.timeline.end_s)
    suits_paper = max(state.sinr_target_db for state in last_states) <= _MAX_PAPER_TARGET_DB
    settings = _draw_settings(rng, problem, suits_paper)
    if rng.random() < 0.15 and settings.algorithm == "fast":
        settings = settings.model_copy(update={"association": "best"})
        scenario = replace(scenario, problem=_misplaced(rng, problem))
    return replace(scenario, settings=settings)


def _misplaced(rng: Random, problem: Problem) -> Problem:
    """The problem with some users at BSs other than their strongest, and perhaps allowed sets."""
    serving_bs, table = problem.serving_bs.copy(), problem.links.table
    for user in range(problem.user_count):
        if rng.random() < 0.3:
            serving_bs[user] = rng.choice(table.bs[table.user == user].tolist())
    caps_w = problem.max_power_w
    if caps_w is not None and np.isinf(caps_w[serving_bs]).all():
        serving_bs = problem.serving_bs  # max-min needs a cap to spend
    allowed_bs = np.arange(problem.bs_count)[:, None] == serving_bs
    allowed_bs |= np.reshape([rng.random() < 0.6 for _ in allowed_bs.flat], allowed_bs.shape)
    return derived(problem, serving_bs=serving_bs, allowed_bs=rng.choice((None, None, allowed_bs)))


def _loaded(rng: Random, problem: Problem) -> Problem:
    """The problem with its targets a drawn distance below the feasibility limit."""
    problem = problem.with_targets([rng.uniform(-3, 3) for _ in range(problem.user_count)])
    margin_db = solve(problem, margin=True).target_margin_db
    assert margin_db is not None
    headroom_db = rng.uniform(1, 5) if rng.random() < 0.1 else rng.uniform(6, 20)
    return problem.with_targets(problem.sinr_target_db + min(margin_db - headroom_db, 5.0))


def _capped(rng: Random, problem: Problem) -> Problem:
    """The problem with caps that bind, at the optimum or on the way, or that cannot be met.

    They are the powers of the optimum at drawn prices, which is how several can bind at once.
    """
    stations = np.unique(problem.serving_bs).tolist()
    prices = np.ones(problem.bs_count)
    for bs in rng.sample(stations, rng.randint(1, len(stations) - 1)):
        prices[bs] = log_uniform(rng, 1.1, 10)
    priced = solve(derived(problem, R=problem.R / prices[:, None, None, None]))
    power_w = bs_power_w(problem, priced.power_w) / prices
    # Beams that cannot turn need the same power at any price, so leave them a little room.
    share = rng.choices((1.001, 1.2, rng.uniform(0.3, 0.95)), (6, 1, 2))[0]
    caps_w = np.where(prices > 1, share, rng.choice((np.inf, log_uniform(rng, 1.1, 100)))) * (
        np.where(power_w > 0, power_w, np.inf)
    )
    return derived(problem, max_power_w=caps_w)


def _limited(rng: Random, problem: Problem) -> Problem:
    """The problem with other kinds of limit, somewhat under or over what its optimum uses."""
    best = solve(derived(problem, max_power_w=None))
    shape, arrays = (problem.bs_count, problem.antenna_count), dict[str, Any]()
    sent = np.zeros((*shape, shape[1]), dtype=np.complex128)
    for bs, beam, power_w in zip(problem.serving_bs, best.beams, best.power_w, strict=True):
        sent[bs] += power_w * np.outer(beam, beam.conj())

    def near(use_w: Floats) -> Floats:
        shares = [rng.choice((rng.uniform(0.7, 1), 2.0, np.inf)) for _ in range(use_w.size)]
        return np.where(use_w > 1e-30, use_w.clip(1e-30) * np.reshape(shares, use_w.shape), np.inf)

    antenna_w, kinds = sent.diagonal(axis1=1, axis2=2).real, rng.sample(range(3), rng.randint(1, 2))
    if 0 in kinds:
        arrays["max_antenna_power_w"] = near(antenna_w.max(axis=1))
    if 1 in kinds:
        arrays["antenna_group"] = groups = np.tile(np.arange(shape[1]) % 2 - 1, (shape[0], 1))
        arrays["max_group_power_w"] = near((antenna_w * (groups == 0)).sum(axis=1))
    if 2 in kinds:
        paths = np.reshape([rng.gauss() for _ in range(2 * antenna_w.size)], (*shape, 2))
        paths = paths.view(np.complex128) * 1e-5
        arrays["R_protected"] = (heard := paths @ adjoint(paths))[:, None]
        arrays["max_protected_w"] = np.einsum("mij,mji", heard, sent).real * rng.uniform(0.3, 1.2)
    return derived(problem, **checked_arrays(arrays, problem.bs_antennas))


def _draw_settings(rng: Random, problem: Problem, suits_paper: bool) -> Settings:
    is_max_min = has_cap(problem) and rng.random() < 0.3
    caps_w = problem.max_power_w
    # With no model, each BS finds its price alone, and several at once may take any time.
    suits_paper &= not (is_max_min or problem.constraints) and (
        caps_w is None or np.isfinite(caps_w).sum() == 1
    )
    # Long periods and a short memory pack many turns of fate into few messages.
    settings = Settings(
        algorithm="paper" if rng.random() < 0.03 and suits_paper else "fast",
        objective="max-min" if is_max_min else "min-power",
        admit=rng.random() < (0.1 if caps_w is None else 0.3) and not is_max_min,
        report_threshold_db=rng.uniform(10, 30) if rng.random() < 0.1 else None,
        **_draw_radio_faults(rng),
        dual_period_s=0.02,
        beam_period_s=0.02,
        power_period_s=0.02,
        keepalive_s=0.5,
        forget_s=rng.choice((2.0, 2.0, 4.0)),
        delay_ms=rng.choice((0.0, 5.0, 20.0)),
    )
    if is_max_min and (caps_w is None or np.isinf(caps_w).any()):
        # A threshold does not go with that.
        return settings.model_copy(update={"report_threshold_db": None})
    return settings


def _draw_radio_faults(rng: Random) -> dict[str, Any]:
    """Faulty readings are drawn seldom, since a run with them takes ten times as long."""
    kinds: tuple[tuple[float, dict[str, Any]], ...] = (
        (0.1, {"pilots": rng.choice((16, 64, 256))}),
        (0.01, {"pilots": 256, "estimate_period_s": 1.0}),
        (0.03, {"gain_error_db": rng.uniform(0, 3), "phase_error_deg": rng.uniform(0, 20)}),
        (0.02, {"max_slew_db_per_s": 20.0}),
        (0.005, {"measurement_noise_db": 1.0}),
        (0.005, {"measurement_noise_db": rng.uniform(1, 3), "measurement_coherence_s": 0.05}),
        (0.005, {"measurement_step_db": 1.0}),
        (0.002, {"measurement_noise_db": 1.0, "interferer_db": 3.0, "interferer_period_s": 0.2}),
    )
    drawn = (faults for share, faults in kinds if rng.random() < share)
    return {key: value for faults in drawn for key, value in faults.items()}


def _draw_story(rng: Random, problem: Problem, length_s: float) -> list[Event]:
    user, at_s = rng.randrange(problem.user_count), rng.uniform(0, 0.6 * length_s)
    later_s, target_db = rng.uniform(at_s, length_s), float(problem.sinr_target_db[user])

    def event(time_s: float, action: str, **details: object) -> Event:
        return Event.model_validate({"at_s": time_s, "user": user, "action": action, **details})

    story = rng.choice(("join", "leave", "return", "target", "overload", "move"))
    if story in ("join", "leave"):
        return [event(at_s, story)]
    if story == "return":
        return [event(at_s, "leave"), event(later_s, "join")]
    if story == "target":
        return [event(at_s, "target", sinr_target_db=target_db + rng.uniform(-6, 2))]
    if story == "overload":
        overload = event(at_s, "target", sinr_target_db=min(target_db + _OVERLOAD_DB, 40.0))
        relief = event(later_s, "target", sinr_target_db=target_db)
        return [overload] if rng.random() < 0.3 else [overload, relief]
    assert problem.bs_positions_m is not None
    x_m, y_m = problem.bs_positions_m[rng.randrange(problem.bs_count)].tolist()
    end_m = x_m + rng.uniform(100, 500), y_m + rng.uniform(-500, 500)
    # No trip is longer than 5 km, so each takes a few steps.
    return [event(at_s, "move", path_m=[end_m], speed_mps=5000 / (rng.randint(2, 8) * MOVE_STEP_S))]
