"""`cellbeam compare` and `cellbeam evaluate`."""

from dataclasses import replace
from json import dumps
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from cellbeam import evaluation, values
from cellbeam.errors import InputError, printable
from cellbeam.evaluation.design import transmission
from cellbeam.files.designs import read_design, read_samples
from cellbeam.files.validation import naming
from cellbeam.loading import load_scenario
from cellbeam.problem import checked
from cellbeam.scenarios.handover import after_events
from testbed.cli import options
from testbed.comparing.entries import compared
from testbed.comparing.table import comparison_json, print_comparison
from testbed.output.display import Progress
from testbed.output.result_files import require_drawable
from testbed.output.scores import FORMAT_VERSION, PERCENTILES, print_score, score_json, strict

DEFAULT_DRAWS = 10_000

DesignFile = Annotated[
    Path, Argument(metavar="DESIGN", help="A result file, or arrays named beams and power_w.")
]
Draws = Annotated[
    int | None, Option(metavar="N", min=0, help="Draws of Rayleigh fading: 10,000, or 0 for none.")
]
Seed = Annotated[int, Option(metavar="N", min=0, help="Fixes the draws.")]
Samples = Annotated[
    Path | None, Option(metavar="PATH", help="Your own channels [D, M, U, N], in place of draws.")
]


def compare(
    file: options.File,
    json: options.Json = False,
    report: Annotated[
        Path | None, Option(metavar="PATH", help="Draw the SINRs to a .png, .pdf or .svg.")
    ] = None,
    objective: options.Objective = None,
    draws: Draws = None,
    seed: Seed = 0,
) -> None:
    """Set the optimum beside MRT, zero forcing, RZF, SLNR and single-cell beams."""
    if report is not None:
        require_drawable(report)
    scenario = load_scenario(file)
    flags = options.checked_flags(objective=objective and objective.value)
    scenario = replace(scenario, settings=scenario.settings.model_copy(update=flags))
    draws = DEFAULT_DRAWS if draws is None else draws
    with Progress() as progress:
        comparison = compared(scenario, file, draws, seed, progress.say)
    if json:
        print(dumps(strict(comparison_json(comparison)), allow_nan=False), flush=True)
    else:
        print_comparison(comparison)
    if report is not None:
        from testbed.comparing.figure import write_figure

        write_figure(comparison, report)


def evaluate(
    file: options.File,
    design: DesignFile,
    json: options.Json = False,
    draws: Draws = None,
    seed: Seed = 0,
    samples: Samples = None,
) -> None:
    """Score anyone's beams and powers: SINRs, rates, limits and outage."""
    scenario = load_scenario(file)
    problem, present = after_events(scenario.timeline, scenario.settings.handover_db)
    if not present.any():
        raise InputError(f"{printable(file)}: no user is left after the last event")
    given = read_design(design, problem.bs_count)
    with naming(design):
        if given.serving_bs is not None:
            sizes = problem.bs_count, problem.user_count
            problem.serving_bs = values.checked_serving_bs(given.serving_bs, *sizes)
        beams, power_w = transmission(problem := checked(problem), given.beams, given.power_w)
    channels = None if samples is None else read_samples(samples)
    if channels is not None and channels.shape[2:-1] == present.shape and not present.all():
        channels = channels[:, :, present]
    problem, users = problem.with_users(present), np.flatnonzero(present).tolist()
    score = evaluation.evaluate(
        problem,
        beams[present],
        power_w[present],
        draws=DEFAULT_DRAWS * (samples is None) if draws is None else draws,
        seed=seed,
        samples=channels,
        percentiles=PERCENTILES,
    )
    if not json:
        print_score(score, problem, users)
        return
    gap = {key: getattr(score, key) for key in ("least_power_w", "optimum_power_w", "excess_db")}
    report = {"format_version": FORMAT_VERSION, "draws": score.draws, "seed": seed, **gap}
    print(dumps(strict(report | score_json(score, problem, users)), allow_nan=False), flush=True)
