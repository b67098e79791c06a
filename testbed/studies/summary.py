"""A finished sweep in one line for each point."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from cellbeam.errors import printable
from testbed.studies.plan import Plan
from testbed.studies.running import ANSWERED, STATUSES, SUM_RATE
from testbed.studies.table import read_rows

_MAX_POINTS = 60
_WIDTH = 200
_HEADINGS = {
    "total_power_w": "mean power (W)",
    "target_margin_db": "mean margin (dB)",
    SUM_RATE: "mean sum rate (bit/s/Hz)",
}


@dataclass
class Tally:
    statuses: Counter[str] = field(default_factory=Counter)
    result_sum: float = 0.0
    result_count: int = 0
    first_failure: str = ""


def tallies(path: Path, plan: Plan) -> list[Tally]:
    found = [Tally() for _ in plan.points]
    for row in read_rows(path):
        tally, point = found[int(row["point"])], plan.points[int(row["point"])]
        tally.statuses[row["status"]] += 1
        if row["status"] in ANSWERED and (result := row[point.result_column]):
            tally.result_sum += float(result)
            tally.result_count += 1
        if row["status"] == "failed" and not tally.first_failure:
            of_method = f" of {point.method.label}" if point.method else ""
            tally.first_failure = f"drop {row['drop']}{of_method}: {row['reason']}"
    return found


def print_summary(plan: Plan, found: list[Tally]) -> None:
    statuses = [name for name in STATUSES if any(tally.statuses[name] for tally in found)]
    table = Table(box=None, pad_edge=False)
    results = [name for name in _HEADINGS if name in plan.result_columns]
    for heading in (*plan.keys, *statuses, *(_HEADINGS[name] for name in results), "over drops"):
        table.add_column(Text(printable(heading)), justify="right", overflow="fold")
    for point, tally in zip(plan.points[:_MAX_POINTS], found, strict=False):
        answered = tally.result_count
        mean = f"{tally.result_sum / answered:.4g}" if answered else ""
        table.add_row(
            *(Text(printable(str(value))) for value in point.values.values()),
            *(str(tally.statuses[name]) for name in statuses),
            *(mean if name == point.result_column else "" for name in results),
            f"{answered} of {plan.drops}",
        )
    console = Console(highlight=False, markup=False, emoji=False)
    console.width = max(console.width, _WIDTH)  # a key that is folded cannot be read
    console.print(table)
    if len(found) > _MAX_POINTS:
        console.print(f"… and {len(found) - _MAX_POINTS} more points")
    console.print("Each mean covers only its point's optimal and feasible drops.", soft_wrap=True)
    if failure := next((tally.first_failure for tally in found if tally.first_failure), ""):
        console.print(f"The first failure is in {printable(failure)}", soft_wrap=True)
