"""A `Score` as JSON, and for a person at a terminal. docs/compare.md describes both."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cellbeam.errors import printable
from cellbeam.evaluation import Score
from cellbeam.problem import Problem
from testbed.output.display import watts

FORMAT_VERSION = 1
PERCENTILES = (5, 50, 95)

_MAX_ROWS = 24
_TOTALS = ("total_power_w", "sum_rate_bps_hz", "meets_targets", "meets_limits")
_FADING_TOTALS = (
    "ergodic_sum_rate_bps_hz",
    "ergodic_sum_rate_error_bps_hz",
    "mean_outage",
    "mean_outage_error",
)
_EACH = ("power_w", "sinr_db", "rate_bps_hz", "on_target")
_FADING_EACH = ("ergodic_rate_bps_hz", "ergodic_rate_error_bps_hz", "outage", "outage_error")


def strict(value: Any) -> Any:
    """As plain JSON values, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def score_json(score: Score, problem: Problem, users: Sequence[int]) -> dict[str, Any]:
    """`users` are the numbers that the problem's users have in the file."""
    columns: dict[str, Any] = {"user": users}
    columns |= {"name": problem.user_names} if problem.user_names else {}
    columns |= {"serving_bs": problem.serving_bs, "sinr_target_db": problem.sinr_target_db}
    columns |= {key: getattr(score, key) for key in _EACH + _FADING_EACH * bool(score.draws)}
    report = {key: getattr(score, key) for key in _TOTALS + _FADING_TOTALS * bool(score.draws)}
    if score.percentiles is not None:
        report["percentiles"], shown = PERCENTILES, np.isin(score.percentiles, PERCENTILES)
        for key in ("sinr_percentiles_db", "sinr_percentiles_error_db"):
            columns[key] = getattr(score, key)[shown].T
    limits = [{k: v for k, v in asdict(each).items() if k != "price"} for each in score.limits]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return report | {"limits": limits, "users": rows}


def plain_table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def fading_cells(report: dict[str, Any]) -> tuple[str, str]:
    """The ergodic sum rate and the mean outage in per cent, each with its error."""
    rate, rate_error, outage, outage_error = (report[key] for key in _FADING_TOTALS)
    return f"{rate:.3f} ± {rate_error:.3f}", f"{100 * outage:.1f} ± {100 * outage_error:.1f}"


def print_score(score: Score, problem: Problem, users: Sequence[int]) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    report = score_json(score, problem, users)
    console.print(_user_table(report["users"][:_MAX_ROWS], has_draws=bool(score.draws)))
    if len(users) > _MAX_ROWS:
        console.print(f"… and {len(users) - _MAX_ROWS} more users; --json gives them all")
    for line in _summary(score, report):
        console.print(line, soft_wrap=True)


def _user_table(users: list[dict[str, Any]], *, has_draws: bool) -> Table:
    fading = ("ergodic rate", "outage (%)", "5 % SINR\n(dB)") * has_draws
    table = plain_table("user", "power (W)", "SINR\n(dB)", "target\n(dB)", "rate", *fading)
    for user in users:
        cells = [f"{user['power_w']:.3e}", _db(user["sinr_db"]), _db(user["sinr_target_db"])]
        cells.append(f"{user['rate_bps_hz']:.3f}")
        if has_draws:
            rate, rate_error, outage, outage_error = (user[key] for key in _FADING_EACH)
            low_db, low_error_db = user["sinr_percentiles_db"], user["sinr_percentiles_error_db"]
            cells += [
                f"{rate:.3f} ± {rate_error:.3f}",
                f"{100 * outage:.1f} ± {100 * outage_error:.1f}",
                f"{low_db[0]:.1f} ± {low_error_db[0]:.1f}",
            ]
        table.add_row(Text(printable(str(user.get("name", user["user"])))), *cells)
    return table


def _db(level_db: float) -> str:
    return f"{np.round(level_db, 2) + 0:.2f}"


def _summary(score: Score, report: dict[str, Any]) -> Iterator[str]:
    yield f"targets: met for {score.on_target.sum()} of {len(score.on_target)} users"
    if score.limits:
        fullest = max(score.limits, key=lambda each: each.use_w / each.bound_w)
        kept = "all kept" if score.meets_limits else "exceeded"
        used = 100 * fullest.use_w / fullest.bound_w
        yield f"limits: {kept}; the fullest is {fullest.label}, at {used:.4g} %"
    yield f"sum rate: {score.sum_rate_bps_hz:.3f} bit/s/Hz"
    if score.draws:
        rate, outage = fading_cells(report)
        yield f"over {score.draws:,} draws: sum rate {rate} bit/s/Hz, outage {outage} %"
    least_w, best_w = score.least_power_w, score.optimum_power_w
    need = f"need {watts(least_w)} for" if least_w < math.inf else "cannot meet"
    sent = watts(score.total_power_w)
    yield f"power: {sent}; with the best powers, these beams {need} the targets"
    if not math.isfinite(best_w):
        yield f"optimum: {'not proven' if math.isnan(best_w) else 'no design meets the targets'}"
    else:
        excess = f"; these beams are {_db(score.excess_db)} dB above it" * (least_w < math.inf)
        yield f"optimum: {watts(best_w)}{excess}"
