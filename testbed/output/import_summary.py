"""An imported problem in a few lines, in which a wrong axis or unit stands out."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from cellbeam.arrays import Floats, to_db
from cellbeam.errors import listed
from cellbeam.importing.channels import Imported
from cellbeam.importing.doubts import INDEPENDENT_PATHS
from cellbeam.importing.presets import CONVENTIONS
from cellbeam.maths.correlation import ROUNDING
from cellbeam.problem import Problem
from testbed.output.display import floor_summary


def summary_lines(imported: Imported) -> Iterator[str]:
    problem, axes = imported.problem, imported.axes
    table, antennas = problem.links.table, problem.bs_antennas
    gains_db = to_db(table.gain / antennas[table.bs])
    is_own = problem.serving_bs[table.user] == table.bs
    own_db, cross_db = gains_db[is_own], gains_db[~is_own]
    ranks, strongest = np.empty((2, problem.user_count))
    for users, eigenvalues, _ in problem.links.own_modes(problem.serving_bs):
        ranks[users] = (eigenvalues > ROUNDING * eigenvalues[:, -1:]).sum(axis=1)
        strongest[users] = eigenvalues[:, -1]
    cross_count = (problem.bs_count - 1) * problem.user_count
    noise_dbm = to_db(problem.noise_w) + 30
    alone_dbm = problem.sinr_target_db + noise_dbm - to_db(strongest)
    cell_sizes = np.bincount(problem.serving_bs, minlength=problem.bs_count)
    held = "correlation matrices" if axes.holds_matrices else "channel samples"

    def level(key: str, values: Floats, unit: str) -> str:
        return f"{_span(values)} {unit}{' (the default)' if key in imported.defaulted else ''}"

    rows = {
        "read": f"{imported.channels_name} as {axes}",
        "taken as": f"{held} for {CONVENTIONS[imported.convention]}",
        "scaled by": imported.gain_name and f"{imported.gain_name}, in dB",
        "draws": "draw" in axes.roles and f"{axes.count('draw')}; what follows is of the first",
        "base stations": f"{problem.bs_count}",
        "joint": imported.is_joint and f"{axes.count('bs')} BSs as one, each a group of antennas",
        "users": f"{problem.user_count}, {_span(cell_sizes.astype(float))} a cell",
        "dropped": imported.dropped_users and f"{listed(imported.dropped_users)}, with no path",
        "antennas": _span(antennas.astype(float)),
        "own gain": f"{_span(own_db)} dB an antenna",
        "cross gain": cross_db.size
        and f"{_span(cross_db)} dB, on {cross_db.size} of {cross_count} links",
        "links": problem.link_floor_db is not None and floor_summary(problem),
        "own rank": f"{_span(ranks)} of {problem.antenna_count}",
        "target": level("sinr_target_db", problem.sinr_target_db, "dB"),
        "noise": level("noise_w", noise_dbm, "dBm"),
        "caps": problem.max_power_w is not None and f"{_span(to_db(problem.max_power_w) + 30)} dBm",
        "limits": "; ".join(_limits(problem)),
        "power alone": f"{_span(alone_dbm)} dBm a user, with no interference",
    }
    yield from (f"{label:14} {text}" for label, text in rows.items() if text)
    yield from (f"{'check':14} {doubt}" for doubt in _doubts(imported, own_db))
    if axes.count("path") > 1:
        yield f"{'note':14} {INDEPENDENT_PATHS}"


def _limits(problem: Problem) -> Iterator[str]:
    for kind, alike in groupby(problem.constraints.constraints, lambda each: each.kind):
        bounds_dbm = to_db(np.array([each.bound_w for each in alike])) + 30
        yield f"{len(bounds_dbm)} {kind}{'s' * (len(bounds_dbm) > 1)} at {_span(bounds_dbm)} dBm"


def _span(values: Floats) -> str:
    low, high = (f"{round(float(value), 1) + 0:g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _doubts(imported: Imported, own_db: Floats) -> Iterator[str]:
    problem = imported.problem
    yield from imported.doubts
    if own_db.max() > -10:
        yield (
            "these gains show no path loss. If it is kept apart, give it with --gain-db-var, "
            "as negative decibels."
        )
    if own_db.max() < -200:
        yield "these gains are tiny. Is the path loss counted twice?"
    if np.mean(2 * problem.links.own_gains(problem.serving_bs) < problem.links.gains.max(0)) > 0.5:
        yield "most users hear another BS better than their own. Are the axes in this order?"
    if imported.unused_serving_bs:
        yield "the file's serving_bs was not used; --serving-bs-var serving_bs takes it."
