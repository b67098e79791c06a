"""Seeded hexagonal drops, and simulations of them."""

from dataclasses import replace
from itertools import count, islice

from cellbeam import solve
from cellbeam.scenarios.scenario import build_scenario
from cellbeam.scenarios.schema import ScenarioFile
from cellbeam.scenarios.settings import Settings
from testbed.runners.simulator import Simulation

DELAY_MS = 20
# The impairment of each, and how many times the delays it is allowed.
BACKHAULS = {"clean": ({}, 1), "rough": ({"loss": 0.2, "jitter_ms": 10}, 3)}


def hexagonal_drop(seed, cells, users_per_cell, antennas, sinr_target_db, **channel):
    file = {
        "seed": seed,
        "sinr_target_db": sinr_target_db,
        "layout": {"shape": "hexagonal", "cells": cells},
        "drop": {"users_per_cell": users_per_cell},
        "channel": {"antennas": antennas, **channel},
    }
    return build_scenario(ScenarioFile.model_validate(file))


def feasible_drops(drop_count, *shape):
    drops = (hexagonal_drop(seed, *shape) for seed in count())
    return list(islice((d for d in drops if solve(d.problem).status == "optimal"), drop_count))


def simulation(scenario, **settings):
    return Simulation(replace(scenario, settings=Settings(delay_ms=DELAY_MS, **settings)))
