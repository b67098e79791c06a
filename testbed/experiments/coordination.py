"""The paper's figure of mean power against the SINR target: multi-cell against single-cell."""

import math
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from cellbeam.arrays import Complexes, to_db
from cellbeam.maths.coupling import Coupling
from cellbeam.maths.network_gains import network_gains
from cellbeam.problem import Problem, derived
from cellbeam.solver.newton import Design, descend, first_design
from cellbeam.solver.uplink import Uplink
from testbed.experiments.drops import drops
from testbed.experiments.experiment import Experiment, Row, batches, column, distinct
from testbed.figures.style import AMBER, BLUE, GREEN, INK

TARGETS_DB = (-10.0, -7.0, -4.0, -2.0, 0.0)
_USERS_PER_CELL = {2: "o-", 3: "s--"}
# Hollow marks leave the other scheme in sight where the two agree.
_SCHEMES = {
    "multi_cell": {"c": BLUE, "ms": 4},
    "single_cell": {"c": AMBER, "ms": 7, "mfc": "none"},
}
# Multi-cell power is at its minimum, so a slight error in a beam is not felt. Single-cell is not.
_MULTI_CELL_STEP_TOL, _SINGLE_CELL_STEP_TOL = 5e-2, 3e-3


def coordination(seed: int, drop_count: int) -> Experiment:
    return Experiment(
        "power_vs_target",
        "Multi-cell against single-cell beamforming",
        f"Four cells. Each point is over {drop_count:,} drops that both schemes can serve. A drop "
        "near its limit needs almost unbounded power, so a few drops rule the mean at high "
        "targets; the median shows the usual drop. The last panel counts the drops set aside.",
        [
            partial(_solve_batch, seed, users, *batch)
            for users in _USERS_PER_CELL
            for batch in batches(drop_count, 20)
        ],
        _draw,
        _averages,
        lambda rows: {"power_vs_sinr_target": rows},
        size_in=(13.0, 4.6),
    )


def multi_cell_power_w(problem: Problem) -> float:
    return _power_w(problem, _best_beams(problem, _MULTI_CELL_STEP_TOL))


def single_cell_power_w(problem: Problem) -> float:
    """Each BS picks beams as if it disturbed no other cell; power control then hears everything."""
    is_own = problem.serving_bs == np.arange(problem.bs_count)[:, None]
    alone = derived(problem, R=problem.R * is_own[:, :, None, None])
    return _power_w(problem, _best_beams(alone, _SINGLE_CELL_STEP_TOL))


def _best_beams(problem: Problem, step_tol: float) -> Complexes | None:
    """The solver's search, without the certificate and diagnosis that would triple its cost."""
    uplink = Uplink(problem)
    design = first_design(uplink)
    if not isinstance(design, Design):
        return None
    # A design's own beams are a step behind its duals.
    return uplink.best_beams(descend(uplink, design, step_tol).duals)


def _power_w(problem: Problem, beams: Complexes | None) -> float:
    if beams is None:
        return math.inf
    gains = network_gains(problem.links, problem.serving_bs, beams)
    power_w = Coupling.of(gains, problem.sinr_target, problem.noise_w).fixed_point()
    return math.inf if power_w is None else float(power_w.sum())


def _solve_batch(seed: int, users_per_cell: int, batch: int, size: int) -> list[Row]:
    """Draw until every target has `size` drops that both schemes can serve."""
    lacking, rows = dict.fromkeys(TARGETS_DB, size), []
    problems = drops([seed, batch], 4, users_per_cell)
    while any(lacking.values()):
        drop, multi_w = next(problems), 0.0
        for target_db in (target_db for target_db, count in lacking.items() if count):
            problem = drop.with_targets(target_db)
            # What no beams can serve at one target, none can at a higher one.
            multi_w = multi_cell_power_w(problem) if multi_w < math.inf else math.inf
            single_w = single_cell_power_w(problem) if multi_w < math.inf else math.inf
            lacking[target_db] -= single_w < math.inf
            point = {"users_per_cell": users_per_cell, "sinr_target_db": target_db}
            rows.append(point | {"multi_cell": multi_w, "single_cell": single_w})
    return rows


def _averages(rows: list[Row]) -> list[Row]:
    points = distinct(rows, "users_per_cell", "sinr_target_db")
    for point in points:
        powers_w = {scheme: column(rows, scheme, **point) for scheme in _SCHEMES}
        served = np.isfinite(powers_w["single_cell"])
        point |= {"drops": int(served.sum()), "drops_drawn": len(served)}
        for scheme, power_w in powers_w.items():
            point[f"{scheme}_mean_w"] = float(power_w[served].mean())
            point[f"{scheme}_median_w"] = float(np.median(power_w[served]))
            point[f"{scheme}_feasible_share"] = float(np.isfinite(power_w).mean())
    return points


def _draw(figure: Figure, rows: list[Row]) -> None:
    mean, saving, share = figure.subplots(1, 3)
    for users, line in _USERS_PER_CELL.items():
        values = partial(column, rows, users_per_cell=users)
        targets_db = values("sinr_target_db")
        for scheme, look in _SCHEMES.items():
            label = f"{scheme.replace('_', '-')}, {users} users a cell"
            mean.semilogy(targets_db, values(f"{scheme}_mean_w"), line, label=label, **look)
            share.plot(targets_db, 100 * values(f"{scheme}_feasible_share"), line, **look)
        for average, colour in (("mean", INK), ("median", GREEN)):
            ratios = values(f"single_cell_{average}_w") / values(f"multi_cell_{average}_w")
            label = f"in the {average}, {users} users"
            saving.plot(targets_db, to_db(ratios), line, c=colour, ms=4, label=label)
    mean.set(title="Mean power", ylabel="total power (W)")
    saving.set(title="What coordination saves", ylabel="single-cell over multi-cell (dB)")
    share.set(title="Drops that can be served", ylabel="share of drops (%)", ylim=(0, 104))
    for axes in (mean, saving, share):
        axes.set(xlabel="SINR target (dB)", xticks=range(-10, 2, 2))
    mean.legend(loc="upper left")
    saving.legend(loc="upper left")
    share.legend(*mean.get_legend_handles_labels(), loc="lower left")
