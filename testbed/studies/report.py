"""A sweep's `--report`: the mean with its band, the share of feasible drops, and a CDF."""

from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import bootstrap

from cellbeam.arrays import Floats, Mask
from cellbeam.errors import printable
from cellbeam.files.atomic import replacing
from cellbeam.files.validation import naming
from testbed.figures import style
from testbed.studies.methods import KEY as METHOD
from testbed.studies.plan import Plan
from testbed.studies.running import ANSWERED, SUM_RATE
from testbed.studies.table import read_rows

_BACKING = {"color": "white", "alpha": 0.8, "pad": 0.5}
_MAX_CURVES = 10  # in a legend, and in the CDF
_MAX_COUNTED = 24  # with more points, there is no room to say how many drops each covers
_MARKERS = "osD^vP<X>*"  # so that methods can be told apart in print
_AXIS_LABELS = {"snr_db": "SNR (dB)", SUM_RATE: "sum rate (bit/s/Hz)"}


class _Samples(NamedTuple):
    values: Floats  # [points, drops]; NaN where a run has no answer
    is_feasible: Mask  # every user meets its target


def write_report(table: Path, plan: Plan, column: str, path: Path) -> None:
    with style.house_style(), naming(path), replacing(path) as file:
        style.save(report_figure(table, plan, column), file, path.suffix[1:].lower())


def report_figure(table: Path, plan: Plan, column: str) -> Figure:
    """The first key with several values is the x axis, and the others give one curve each.

    Methods are the x axis only if nothing else varies.
    """
    samples = _samples(table, plan, column)
    # Sum-rate has no targets to meet, and its figure is the mean alone.
    is_alone = plan.result_columns == {SUM_RATE}
    figure = Figure(figsize=(6.8, 4.8) if is_alone else (13.3, 4.6))
    mean, *others = figure.subplots(1, 1 if is_alone else 3, squeeze=False)[0]
    varied = [key for key in plan.keys if len({str(p.values[key]) for p in plan.points}) > 1]
    varied.sort(key=lambda key: key == METHOD)
    labels = [
        [_label(key, point.values[key]) for key in varied] or ["all drops"] for point in plan.points
    ]
    curves: dict[str, list[int]] = {}
    for number, parts in enumerate(labels):
        curves.setdefault(", ".join(parts[1:]), []).append(number)
    first_curve = [plan.points[number] for number in next(iter(curves.values()))]
    ticks = [point.values[varied[0]] if varied else "" for point in first_curve]
    x = _x_axis(ticks, mean, *others[:1])
    markers = cycle(_MARKERS if METHOD in varied else "o")
    for (label, numbers), marker in zip(curves.items(), markers, strict=False):
        in_order = np.array(numbers)[x.argsort()]
        _draw_mean(mean, np.sort(x), samples.values[in_order], label, marker, len(plan.points))
        for share in others[:1]:
            shares = 100 * samples.is_feasible[in_order].mean(axis=1)
            share.plot(np.sort(x), shares, f"{marker}-", clip_on=False)

    x_label = _drawable(_AXIS_LABELS.get(varied[0], varied[0])) if varied else ""
    mean.set(
        title="Mean and 95 % band, over" + (" " if is_alone else "\n") + "the drops with an answer",
        xlabel=x_label,
        ylabel=_AXIS_LABELS.get(column, column),
    )
    if 1 < len(curves) <= _MAX_CURVES:
        if METHOD in varied and others:  # their names would cover a narrow panel
            figure.legend(handles=list(mean.lines), loc="outside lower center", ncols=5)
        else:
            mean.legend()
    figure.suptitle(_drawable(f"{plan.source}: {plan.drops:,} drops, using {plan.using}"))
    if is_alone:
        mean.margins(0.03, 0.05)
        return figure

    share, cdf = others
    _draw_cdf(cdf, samples.values, [", ".join(parts) for parts in labels])
    share.set(
        title="Feasible drops:\nevery target is met", xlabel=x_label, ylabel="%", ylim=(0, 104)
    )
    cdf.set(
        title="CDF over all drops, ending at\nthe share with an answer",
        xlabel=column,
        ylabel="share of drops",
        ylim=(0, 1.04),
    )
    known = samples.values[np.isfinite(samples.values)]
    is_wide = known.size and known.min() > 0 and known.max() > 30 * known.min()
    if is_wide and not column.endswith(("_db", SUM_RATE)):
        mean.set_yscale("log")
        cdf.set_xscale("log")
    return figure


def _label(key: str, value: object) -> str:
    return str(value) if key == METHOD else f"{key} = {value}"


def mean_with_band(values: Floats) -> tuple[float, float, float]:
    """Bootstrapped, since powers near the limit have so long a tail that ±2σ would pass zero."""
    known = values[np.isfinite(values)]
    if known.size < 2 or not np.ptp(known):
        return (float(known[0]) if known.size else np.nan,) * 3
    batch = max(10**6 // known.size, 1)
    options = {"n_resamples": 1000, "batch": batch, "method": "percentile", "random_state": 0}
    low, high = bootstrap((known,), np.mean, **options).confidence_interval
    return float(known.mean()), float(low), float(high)


def _samples(table: Path, plan: Plan, column: str) -> _Samples:
    shape = len(plan.points), plan.drops
    samples = _Samples(np.full(shape, np.nan), np.zeros(shape, dtype=bool))
    for row in read_rows(table):
        if row["status"] in ANSWERED:
            at = int(row["point"]), int(row["drop"])
            samples.values[at] = float(row[column] or "nan")
            samples.is_feasible[at] = row["users_served"] == row["users"]
    return samples


def _x_axis(values: list[object], *panels: Axes) -> Floats:
    if all(type(value) in (int, float) for value in values):
        x = np.array(values, dtype=np.float64)
        if np.isfinite(x).all():
            return x
    for panel in panels:
        panel.set_xticks(range(len(values)), [_drawable(str(value)) for value in values])
    return np.arange(len(values), dtype=np.float64)


def _draw_mean(
    axes: Axes, x: Floats, values: Floats, label: str, marker: str, point_count: int
) -> None:
    means, lows, highs = np.array([mean_with_band(row) for row in values]).T
    if label and not np.isfinite(means).any():
        label += " (no answer)"
    if label.startswith("_"):  # matplotlib would leave it out of the legend
        label = f" {label}"
    (line,) = axes.plot(x, means, f"{marker}-", label=_drawable(label))
    axes.fill_between(x, lows, highs, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.vlines(x, lows, highs, color=line.get_color(), linewidth=1)
    axes.margins(0.14, 0.1)
    counts = np.isfinite(values).sum(axis=1)
    is_partial = (counts > 0) & (counts < values.shape[1]) & (point_count <= _MAX_COUNTED)
    # Every other curve has its labels below it, since neighbours often lie close.
    ends, rise_pt = (highs, 6) if len(axes.lines) % 2 else (lows, -14)
    for at, end, count in zip(x[is_partial], ends[is_partial], counts[is_partial], strict=True):
        text = axes.annotate(f"n = {count:,}", (at, end), (0, rise_pt), textcoords="offset points")
        text.set(size=9, ha="center", color=line.get_color(), bbox=_BACKING, zorder=1.9)


def _draw_cdf(axes: Axes, values: Floats, labels: list[str]) -> None:
    """A curve ends at the share of drops that have an answer."""
    shown = np.unique(np.linspace(0, len(values) - 1, _MAX_CURVES).round().astype(int))
    for point, shade in zip(shown, np.linspace(0, 0.9, len(shown)), strict=True):
        known = np.sort(values[point][np.isfinite(values[point])])
        shares = np.arange(1, known.size + 1) / values.shape[1]
        colour = colormaps["viridis"](shade)
        axes.step(known, shares, where="post", color=colour, label=_drawable(labels[point]))
    title = f"{len(shown)} of {len(values)} points" if len(shown) < len(values) else None
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9, title=title)


def _drawable(text: str) -> str:
    """Two dollar signs would start a formula."""
    return "".join(char if style.can_draw(char) else "?" for char in printable(text)).replace(
        "$", r"\$"
    )
