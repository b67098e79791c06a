"""`--report`: the map and the charts of one result, on one sheet."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from cellbeam.arrays import Floats
from cellbeam.errors import printable
from cellbeam.files.atomic import replacing
from cellbeam.files.validation import naming
from testbed.figures import limit_bars, style
from testbed.figures.ground import Ground
from testbed.figures.history import History
from testbed.figures.network_map import draw_map, draw_users, legend_entries
from testbed.figures.scene import Scene, cell_colours, short_label
from testbed.judging.outcome import Outcome
from testbed.output.display import is_max_min, verdict_line

_MAP_WIDTH_PT = 440
_NAMED_USERS = 8
_DASHES = "-", "--", ":", "-."  # users of one cell share a colour
_COLOURS = {"optimal": style.GREEN, "infeasible": style.RED, "overloaded": style.RED}


def write_report(outcome: Outcome, history: History, path: Path) -> None:
    with style.house_style(), naming(path), replacing(path) as file:
        style.save(report_figure(outcome, history), file, path.suffix[1:].lower())


def report_figure(outcome: Outcome, history: History) -> Figure:
    """A central answer has no history, so its sheet shows each user's power and dual instead."""
    result, scene = outcome.result, Scene.of(outcome, Ground.of(outcome.problem))
    heights_in = [7.8, limit_bars.height_in(outcome)] if result.limits else [7.8]
    figure = Figure(figsize=(13.3, sum(heights_in)))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    title = "".join(
        char if style.can_draw(char) else "?" for char in printable(verdict_line(outcome))
    )
    figure.suptitle(
        textwrap.fill(title, 120, max_lines=3),
        color=_COLOURS.get(result.status, style.AMBER),
        weight="bold",
        size=12,
        parse_math=False,
    )
    halves = figure.add_gridspec(
        len(heights_in), 2, width_ratios=[1.1, 1], height_ratios=heights_in
    )
    left, right = figure.add_subfigure(halves[0, 0]), figure.add_subfigure(halves[0, 1])
    if result.limits:
        limit_bars.draw_limits(figure.add_subfigure(halves[1, :]), outcome)
    draw_map(plan := left.subplots(), scene, result, _MAP_WIDTH_PT)
    left.legend(handles=legend_entries(plan), loc="outside lower center", ncols=3)

    is_proof = result.status == "infeasible"
    dual_title = "The duals that prove it infeasible" if is_proof else "Each user's dual"
    if history.sample_count:
        power, duals, sinr = right.subplots(3)
        _draw_history(power, duals, history, outcome)
        _draw_sinr(sinr, scene, outcome)
    elif result.sum_rate_bps_hz is not None:
        power, rates = right.subplots(2)
        _draw_each_user(power, result.power_w, outcome, "Each user's power", "power (W)")
        _draw_rates(rates, outcome)
    elif result.power_w.any():
        power, duals, sinr = right.subplots(3)
        _draw_each_user(power, result.power_w, outcome, "Each user's power", "power (W)")
        _draw_each_user(duals, result.duals, outcome, dual_title, "dual λ")
        _draw_sinr(sinr, scene, outcome)
    else:
        _draw_each_user(right.subplots(), result.duals, outcome, dual_title, "dual λ")
    return figure


def _draw_history(power: Axes, duals: Axes, history: History, outcome: Outcome) -> None:
    last_held = np.append(np.arange(history.sample_count), -1)
    time_s, total_w, bound_w, levels = (curve[..., last_held] for curve in history.curves()[:4])
    time_s[-1] = max(history.now_s, 1.05 * time_s[-1])
    per_s, unit = (1000, "ms") if time_s[-1] < 1 else (1, "s")
    time, colours = per_s * time_s, cell_colours(outcome.problem.bs_count)
    power.step(time, _positive(total_w), where="post", c=style.BLUE, lw=2.2, label="transmitted")
    if is_max_min(outcome):
        bound_w = bound_w[:0]
    else:
        power.step(time, _positive(bound_w), "--", where="post", c=style.INK, label="lower bound")
    names, serving_bs, lines = _names(outcome), outcome.result.serving_bs, []
    for user, line in zip(history.users, levels, strict=True):
        dashes = _DASHES[np.sum(serving_bs[:user] == serving_bs[user]) % 4 if names else 0]
        lines += duals.step(
            time, _positive(line), dashes, where="post", c=colours[serving_bs[user]]
        )
    if names:
        legend = duals.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5))
        for text in legend.get_texts():
            text.set_parse_math(False)
    followed, count = len(history.users), outcome.problem.user_count
    whose = "each user" if followed == count else f"{followed} of {count} users"
    power.set(title="Total power", ylabel="power")
    duals.set(title=f"The dual of {whose}", ylabel="dual λ")
    _legend_above(power)
    for axes, values in ((power, np.append(total_w, bound_w)), (duals, levels)):
        axes.set(xlabel=f"time ({unit})", xlim=(0, time[-1] or 1))
        _fit_y(axes, values)
    power.yaxis.set_major_formatter(EngFormatter("W"))


def _draw_each_user(axes: Axes, values: Floats, outcome: Outcome, title: str, label: str) -> None:
    colours = np.array(cell_colours(outcome.problem.bs_count))[outcome.result.serving_bs]
    shown = np.flatnonzero(values > 0)
    area = _mark_pt(len(values)) ** 2
    axes.scatter(shown, values[shown], s=area, c=colours[shown], lw=0, clip_on=False)
    axes.set(title=title, ylabel=label)
    _fit_y(axes, values)
    _users_across(axes, outcome)


def _draw_rates(axes: Axes, outcome: Outcome) -> None:
    colours = np.array(cell_colours(outcome.problem.bs_count))[outcome.result.serving_bs]
    axes.bar(range(len(colours)), outcome.rates_bps_hz, color=colours)
    axes.set(title="Each user's rate", ylabel="rate (bit/s/Hz)")
    _users_across(axes, outcome)


def _draw_sinr(axes: Axes, scene: Scene, outcome: Outcome) -> None:
    target_db, sinr_db = outcome.problem.sinr_target_db, outcome.result.sinr_db
    users = np.arange(len(target_db))
    levels_db = np.append(target_db, sinr_db[np.isfinite(sinr_db)])
    low_db, high_db = max(levels_db.min(), target_db.min() - 40), levels_db.max()
    room_db = max(0.1 * (high_db - low_db), 1.5)
    points = np.column_stack([users, np.where(sinr_db >= low_db, sinr_db, low_db - room_db)])
    draw_users(axes, scene, outcome.result, points, _mark_pt(len(users)))
    axes.set(
        title="SINR against the target",
        ylabel="SINR (dB)",
        ylim=(low_db - room_db, high_db + room_db),
    )
    here = users[np.array(scene.states) != "absent"]
    targets = axes.hlines(target_db[here], here - 0.4, here + 0.4, style.INK, label="target")
    _legend_above(axes, handles=[targets])
    _users_across(axes, outcome)
    if (sinr_db[here] < low_db).any():
        axes.set_xlabel("user (one on the axis has next to no signal)")


def _legend_above(axes: Axes, **entries: object) -> None:
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0, frameon=False, **entries
    )


def _names(outcome: Outcome) -> list[str]:
    """The users' names as labels, or None if they have none or are too many."""
    problem = outcome.problem
    if not problem.user_names or problem.user_count > _NAMED_USERS:
        return []
    labels = (short_label(problem, user) for user in range(problem.user_count))
    return [label if style.can_draw(label) else str(user) for user, label in enumerate(labels)]


def _users_across(axes: Axes, outcome: Outcome) -> None:
    axes.set(xlabel="user", xlim=(-0.5, outcome.problem.user_count - 0.5))
    if names := _names(outcome):
        axes.set_xticks(range(len(names)), names, parse_math=False)
        return
    axes.xaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def _fit_y(axes: Axes, values: Floats) -> None:
    """Logarithmic once the values span a decade."""
    shown = values[(values > 0) & np.isfinite(values)]
    low, high = (shown.min(), shown.max()) if shown.size else (1.0, 1.0)
    room = max((high / low) ** 0.06, 1.01)
    axes.set_ylim(low / room, high * room)
    if high > 10 * low:
        axes.set_yscale("log")
        axes.tick_params(axis="y", which="minor", labelleft=False)
    else:
        axes.yaxis.set_major_formatter("{x:.4g}")


def _mark_pt(count: int) -> float:
    return min(max(250 / count, 3.0), 8.0)


def _positive(values: Floats) -> Floats:
    return np.where((values > 0) & np.isfinite(values), values, np.nan)
