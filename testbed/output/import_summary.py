"""An imported problem in a few lines, in which a wrong axis or unit stands out."""

from collections.abc import Iterator

import numpy as np

from cellbeam.arrays import Floats, to_db, traces
from cellbeam.errors import listed
from cellbeam.importing.channels import Imported
from cellbeam.importing.presets import CONVENTIONS
from cellbeam.maths.correlation import ROUNDING


def summary_lines(imported: Imported) -> Iterator[str]:
    problem, axes = imported.problem, imported.axes
    users = np.arange(problem.user_count)
    gains_db = to_db(traces(problem.R) / problem.antenna_count)
    own_db = gains_db[problem.serving_bs, users]
    is_cross = np.arange(problem.bs_count)[:, None] != problem.serving_bs
    cross_db = gains_db[is_cross & np.isfinite(gains_db)]
    eigenvalues = np.linalg.eigvalsh(problem.R[problem.serving_bs, users]).astype(np.float64)
    ranks = (eigenvalues > ROUNDING * eigenvalues[:, -1:]).sum(axis=1)
    noise_dbm = to_db(problem.noise_w) + 30
    alone_dbm = problem.sinr_target_db + noise_dbm - to_db(eigenvalues[:, -1])
    cell_sizes = np.bincount(problem.serving_bs, minlength=problem.bs_count)
    held = "correlation matrices" if axes.holds_matrices else "channel samples"

    def level(key: str, values: Floats, unit: str) -> str:
        return f"{_span(values)} {unit}{' (the default)' if key in imported.defaulted else ''}"

    rows = {
        "read": f"{imported.channels_name} as {axes}",
        "taken as": f"{held} for {CONVENTIONS[imported.convention]}",
        "scaled by": imported.gain_name and f"{imported.gain_name}, in dB",
        "base stations": f"{problem.bs_count}",
        "users": f"{problem.user_count}, {_span(cell_sizes.astype(float))} a cell",
        "dropped": imported.dropped_users and f"{listed(imported.dropped_users)}, with no path",
        "antennas": f"{problem.antenna_count}",
        "own gain": f"{_span(own_db)} dB an antenna",
        "cross gain": cross_db.size
        and f"{_span(cross_db)} dB, on {cross_db.size} of {is_cross.sum()} links",
        "own rank": f"{_span(ranks)} of {problem.antenna_count}",
        "target": level("sinr_target_db", problem.sinr_target_db, "dB"),
        "noise": level("noise_w", noise_dbm, "dBm"),
        "caps": problem.max_power_w is not None and f"{_span(to_db(problem.max_power_w) + 30)} dBm",
        "power alone": f"{_span(alone_dbm)} dBm a user, with no interference",
    }
    yield from (f"{label:14} {text}" for label, text in rows.items() if text)
    yield from (f"{'check':14} {doubt}" for doubt in _doubts(imported, gains_db, own_db))


def _span(values: Floats) -> str:
    low, high = (f"{round(float(value), 1) + 0:g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _doubts(imported: Imported, gains_db: Floats, own_db: Floats) -> Iterator[str]:
    axes = imported.axes
    if own_db.max() > -10:
        yield (
            "these gains show no path loss. If it is kept apart, give it with --gain-db-var, "
            "as negative decibels."
        )
    if own_db.max() < -200:
        yield "these gains are tiny. Is the path loss counted twice?"
    if np.mean(own_db < gains_db.max(axis=0) - 3) > 0.5:
        yield "most users hear another BS better than their own. Are the axes in this order?"
    pairs = zip(axes.roles, axes.shape, strict=True)
    if not imported.is_complex and ("sample", 2) in pairs:
        yield "if an axis of length 2 holds real and imaginary parts, join them first."
    if imported.unused_serving_bs:
        yield "the file's serving_bs was not used; --serving-bs-var serving_bs takes it."
