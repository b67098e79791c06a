"""Each method's distribution of SINR: of the users' means, and over fading."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cellbeam.arrays import Floats
from cellbeam.files.atomic import replacing
from cellbeam.files.validation import naming
from testbed.comparing.entries import Comparison
from testbed.figures import style

_COLOURS = style.INK, style.AMBER, style.RED, style.GREEN, style.BLUE, style.SOFT
_DASHES = "-", "--", "-.", (0, (5, 3)), ":", (0, (3, 1, 1, 1, 1, 1))  # curves often coincide


def write_figure(comparison: Comparison, path: Path) -> None:
    with style.house_style(), naming(path), replacing(path) as file:
        style.save(comparison_figure(comparison), file, path.suffix[1:].lower())


def comparison_figure(comparison: Comparison) -> Figure:
    figure = Figure(figsize=(11 if comparison.draws else 7, 4.8))
    means, *faded = figure.subplots(1, 1 + bool(comparison.draws), squeeze=False)[0]
    means.set(title="Mean SINR", xlabel="SINR (dB)", ylabel="share of users below")
    for entry, colour, dashes in zip(comparison.entries, _COLOURS, _DASHES, strict=True):
        if (score := entry.score) is None:
            why = entry.result.status if entry.result else "does not exist"
            means.plot([], [], linestyle="none", label=f"{entry.method}: {why}")
            continue
        look = {"color": colour, "linestyle": dashes, "linewidth": 1.8}
        _distribution(means, score.sinr_db, label=entry.method, **look)
        if score.sinr_percentiles_db is not None:
            _distribution(faded[0], score.sinr_percentiles_db.ravel(), **look)
    for axes in faded:
        title = f"SINR over {comparison.draws:,} draws of the fading"
        axes.set(title=title, xlabel="SINR (dB)", ylabel="share of users and draws below")
    targets_db = comparison.problem.sinr_target_db
    for axes in figure.axes:
        if np.ptp(targets_db) == 0 and comparison.objective != "sum-rate":
            label = "target" if axes is means else None
            axes.axvline(targets_db[0], color=style.RULE, linewidth=5, zorder=1, label=label)
        low_db, high_db = axes.get_xlim()
        axes.set(xlim=(low_db - 0.5, high_db + 0.5), ylim=(0, 1.01))
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def _distribution(axes: Axes, levels_db: Floats, **look: object) -> None:
    """Users with no power count, so the curve may start above zero."""
    finite_db = np.sort(levels_db[np.isfinite(levels_db)])
    shares = ((levels_db == -np.inf).sum() + np.arange(len(finite_db) + 1)) / len(levels_db)
    if len(finite_db):
        axes.step(np.append(finite_db[0], finite_db), shares, where="post", **look)  # type: ignore[arg-type]
