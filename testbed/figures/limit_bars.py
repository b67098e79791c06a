"""The dearest limits of a result, as bars."""

import numpy as np
from matplotlib.figure import SubFigure
from matplotlib.ticker import PercentFormatter

from testbed.figures import style
from testbed.judging.outcome import Outcome
from testbed.output.display import limits_summary, watts

_MAX_BARS = 8


def height_in(outcome: Outcome) -> float:
    return 1.1 + 0.25 * min(len(outcome.result.limits), _MAX_BARS)


def draw_limits(panel: SubFigure, outcome: Outcome) -> None:
    shown, shares = zip(*outcome.dearest_limits[:_MAX_BARS], strict=True)
    rows, (cost, use) = np.arange(len(shown)), panel.subplots(1, 2, sharey=True)
    panel.supxlabel(f"Limits: {limits_summary(outcome)}", size=10, color=style.SOFT)

    bars = cost.barh(rows, shares, color=style.BLUE)
    cost.bar_label(bars, [f"price {each.price:.3g}" for each in shown], padding=4, size=9)
    cost.set(title="The dearest limits: share of the cost", xlim=(0, 1.25 * max(shares) or 1))
    cost.set_yticks(rows, [each.label for each in shown])
    cost.set_ylim(len(shown) - 0.4, -0.6)

    used = np.nan_to_num([each.use_w / each.bound_w for each in shown], posinf=0)
    bars = use.barh(rows, used, color=np.where(used > 1.001, style.RED, style.SOFT))
    labels = [f"{each.use_w:.3g} of {watts(each.bound_w, 3)}" for each in shown]
    use.bar_label(bars, labels, padding=4, size=9)
    use.axvline(1, c=style.INK, lw=1)
    use.set(title="Their use", xlim=(0, 1.4 * max(used.max(), 1)))
    for axes in (cost, use):
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(axis="y", visible=False)
