"""Draws a scene: cells, beams, users and base stations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from cellbeam.arrays import Floats
from cellbeam.result import Result
from testbed.figures.scene import Scene, UserState, cell_colours
from testbed.figures.style import BLUE, INK, RED, SOFT, can_draw

_MOVED = "the BS that a user moved from"
_MARKS: dict[UserState, tuple[str, dict[str, Any]]] = {
    "met": ("user on target", {"marker": "o", "edgecolors": "white"}),
    "served": ("user served", {"marker": "o", "edgecolors": "white"}),
    "short": ("short of its target", {"marker": "v", "c": RED, "edgecolors": "white"}),
    "unserved": ("left out", {"marker": "o", "c": "white", "edgecolors": INK}),
}


def draw_map(axes: Axes, scene: Scene, result: Result, width_pt: float) -> None:
    """`width_pt` is about how large the map's longer side comes out."""
    ground, colours = scene.ground, np.array(cell_colours(len(scene.ground.stations)))
    points_per_unit = width_pt / float(np.ptp(scene.corners, axis=0).max())
    text_pt, spacing_pt = scene.text_height * points_per_unit, ground.spacing * points_per_unit
    faint = to_rgba_array(colours, 0.045)
    axes.add_collection(PolyCollection(ground.cells, facecolors=faint, edgecolors="#ccd4e0"))
    pairs = ground.stations[np.argwhere(np.triu(ground.near, 1))]
    if not ground.is_map and len(pairs):
        axes.add_collection(LineCollection(list(pairs), colors=SOFT, alpha=0.4, label="backhaul"))
    _draw_beams(axes, scene, result, colours[result.serving_bs])

    if result.given_bs is not None and (moved := list(result.moved_users)):
        left = np.stack([ground.stations[result.given_bs[moved]], scene.users[moved]], axis=1)
        axes.add_collection(LineCollection(list(left), colors=INK, linestyles=":", label=_MOVED))

    side_pt = min(1.6 * text_pt, 0.24 * spacing_pt)
    axes.scatter(
        ground.stations[:, 0],
        ground.stations[:, 1],
        s=side_pt**2,
        c=INK,
        marker="s",
        lw=0,
        label="base station",
        zorder=4,
    )
    centred: dict[str, Any] = {"ha": "center", "va": "center_baseline", "parse_math": False}
    if side_pt >= 6:
        for bs, (x, y) in enumerate(ground.stations):
            axes.text(
                x, y, str(bs), color="white", size=0.6 * side_pt, weight="bold", zorder=5, **centred
            )
    size_pt = min(max(0.08 * spacing_pt, 3.5), 8.5)
    draw_users(axes, scene, result, scene.users, size_pt)
    if result.conflict_users:
        x, y = scene.users[list(result.conflict_users)].T
        axes.scatter(x, y, s=3 * size_pt**2, c="none", edgecolors=RED, label="in the conflict")
    for user, (text, x, y) in scene.labels.items():
        axes.text(x, y, text if can_draw(text) else str(user), size=0.9 * text_pt, **centred)

    axes.set(xlim=scene.corners[:, 0], ylim=scene.corners[:, 1], aspect="equal")
    axes.grid(False)
    if ground.is_map:
        axes.set(xlabel="x (m)", ylabel="y (m)", title="Cells and beams")
    else:
        axes.set_title("The network as a graph, since no positions are known")
        axes.set_axis_off()


def legend_entries(axes: Axes) -> list[Line2D]:
    """Marks of one size, however small they are on the map."""
    looks: dict[str, dict[str, Any]] = {
        "base station": {"marker": "s", "color": INK, "ls": ""},
        "backhaul": {"color": SOFT, "alpha": 0.4},
        "beam": {"color": BLUE},
        "beam pattern, scaled to reach its user": {"color": BLUE},
        _MOVED: {"color": INK, "ls": ":"},
        "user on target": {"marker": "o", "color": BLUE, "ls": ""},
        "short of its target": {"marker": "v", "color": RED, "ls": ""},
        "left out": {"marker": "o", "color": INK, "mfc": "white", "ls": ""},
        "in the conflict": {"marker": "o", "color": RED, "mfc": "none", "ms": 11, "ls": ""},
    }
    drawn = axes.get_legend_handles_labels()[1]
    return [Line2D([], [], label=label, **look) for label, look in looks.items() if label in drawn]


def draw_users(axes: Axes, scene: Scene, result: Result, points: Floats, size_pt: float) -> None:
    colours = np.array(cell_colours(len(scene.ground.stations)))[result.serving_bs]
    for state, (label, mark) in _MARKS.items():
        if (chosen := np.array(scene.states) == state).any():
            look = {
                "c": colours[chosen],
                "lw": 0.1 * size_pt,
                "zorder": 3,
                "clip_on": False,
                **mark,
            }
            axes.scatter(points[chosen, 0], points[chosen, 1], s=size_pt**2, label=label, **look)


def _draw_beams(axes: Axes, scene: Scene, result: Result, colours: Any) -> None:
    sources = scene.ground.stations[result.serving_bs]
    if not scene.lobes:
        if (on := result.power_w > 0).any():
            lines = list(np.stack([sources[on], scene.users[on]], axis=1))
            axes.add_collection(LineCollection(lines, colors=colours[on], label="beam", zorder=1))
        return
    right = np.column_stack([np.cos(scene.bearings), np.sin(scene.bearings)])
    both = np.concatenate([right, right[::-1] * [-1, 1]])
    outlines = [
        sources[user] + both * np.concatenate([radii, radii[::-1]])[:, None]
        for user, radii in scene.lobes.items()
    ]
    edges = colours[list(scene.lobes)]
    axes.add_collection(
        PolyCollection(
            outlines,
            facecolors=to_rgba_array(edges, 0.16),
            edgecolors=edges,
            linewidths=0.7,
            label="beam pattern, scaled to reach its user",
        )
    )
