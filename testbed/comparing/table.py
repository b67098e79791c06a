"""A comparison of methods as JSON, and for a person at a terminal."""

from typing import Any

import numpy as np
from rich.console import Console

from cellbeam.arrays import to_db
from cellbeam.errors import printable
from testbed.comparing.entries import Comparison, Entry
from testbed.output.scores import FORMAT_VERSION, fading_cells, plain_table, score_json


def comparison_json(comparison: Comparison) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "objective": comparison.objective,
        "draws": comparison.draws,
        "seed": comparison.seed,
        "methods": [_method(comparison, entry) for entry in comparison.entries],
    }


def _method(comparison: Comparison, entry: Entry) -> dict[str, Any]:
    result, score, best = entry.result, entry.score, comparison.entries[0].score
    report: dict[str, Any] = {"method": entry.method, "status": result and result.status}
    if result and result.target_margin_db is not None:
        report["target_margin_db"] = result.target_margin_db
    if score is None:
        return report | {"reason": entry.reason}
    if best and comparison.objective == "min-power":
        report["excess_db"] = float(to_db(score.total_power_w / best.total_power_w))
    if result and result.sum_rate_bps_hz is not None:
        report["weighted_sum_rate_bps_hz"] = result.sum_rate_bps_hz
    return report | score_json(score, comparison.problem, comparison.users)


def print_comparison(comparison: Comparison) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    methods = comparison_json(comparison)["methods"]
    merits = {
        "min-power": {"excess\n(dB)": "excess_db"},
        "max-min": {"margin\n(dB)": "target_margin_db"},
    }.get(comparison.objective, {})
    if comparison.objective == "sum-rate" and comparison.problem.rate_weights is not None:
        merits = {"weighted\nrate": "weighted_sum_rate_bps_hz"}
    fading = ("ergodic sum\nrate", "outage (%)") * bool(comparison.draws)
    table = plain_table("method", "status", "power (W)", *merits, "sum\nrate", *fading)
    for method in methods:
        cells = []
        if "reason" not in method:
            cells = [f"{method['total_power_w']:.3e}"]
            cells += [f"{np.round(method.get(k, np.nan), 2) + 0:.2f}" for k in merits.values()]
            cells += [f"{method['sum_rate_bps_hz']:.3f}", *(fading_cells(method) if fading else ())]
        table.add_row(method["method"], method["status"] or "none", *cells)
    console.print(table)
    for method in (method for method in methods if "reason" in method):
        console.print(printable(f"{method['method']}: {method['reason']}"), soft_wrap=True)
    draws = f"; ± is the standard error of {comparison.draws:,} draws" * bool(fading)
    users = len(comparison.users)
    console.print(
        f"{comparison.objective} for {users:,} users; rates in bit/s/Hz{draws}", soft_wrap=True
    )
