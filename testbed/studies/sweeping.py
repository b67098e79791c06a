"""`testbed.sweep`, and what `cellbeam sweep` shares with it."""

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellbeam.errors import InputError
from testbed.lab.given import require_duration
from testbed.output.display import Progress
from testbed.output.result_files import require_drawable
from testbed.runners.dask_workers import DaskWorkers
from testbed.runners.workers import LocalWorkers, WorkerDied, run_batches
from testbed.studies.plan import Plan, SweepSource, planned
from testbed.studies.running import MEASURES, SUM_RATE, Using, failed, measure_all
from testbed.studies.table import IfOther, Table, read_rows

_MAX_BATCH = 64
_TEXT = ("status", "reason")
_NUMBERS = tuple(name for name in MEASURES if name not in _TEXT)


class _Unchosen(str):
    """A default that reads as the released one, but can be told from the same word when given."""


_USUAL_PLOT = _Unchosen("total_power_w")


def sweep(
    source: SweepSource,
    vary: Mapping[str, Iterable[object]] | None = None,
    *,
    drops: int | None = None,
    using: Using = "solve",
    out: str | PathLike[str] | None = None,
    report: str | PathLike[str] | None = None,
    plot: str = _USUAL_PLOT,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout_s: float | None = None,
    extend: bool = False,
    overwrite: bool = False,
    **settings: object,
) -> dict[str, NDArray[Any]]:
    """Run every drop at every point of a grid, on all cores, as `cellbeam sweep` does.

    Args:
        source: a scenario or a built-in one's name, whose drop d has `seed = d`; a file of draws,
            or a list of problems; or one problem.
        vary: the values of each scenario key or setting, such as `{"antennas": [4, 8]}`.
            "method" takes "cellbeam", baselines such as "zf", and functions of a `Problem` that
            return beams `[U, N]`, or `(beams, power_w)`.
        drops: how many. By default all the draws, where there are any.
        using: "solve" or "simulate".
        out: a `.csv` file that keeps each row, so that the same call goes on where it stopped.
        report: a `.png`, `.pdf` or `.svg` file, which shows the column `plot`: by default
            `total_power_w`, or `target_margin_db` or `sum_rate_bps_hz` if that is the objective.
        workers: how many processes. By default one for each core.
        scheduler: a Dask scheduler's address, to use its workers instead.
        timeout_s: virtual seconds for each simulation.
        extend, overwrite: add drops to what `out` holds, or replace whatever it holds.
        settings: keys that have one value throughout, such as `admit=True`.

    Returns one array `[drops × points]` for each column, which `pandas.DataFrame` takes as it is:
    `drop`, each key, `status`, `total_power_w` and the others of docs/sweeps.md. A number that
    does not apply is NaN. Raises InputError; a run that fails is a row with its `reason`.

    >>> import testbed
    >>> table = testbed.sweep("pair", {"sinr_target_db": [-10, -5]}, drops=3)
    >>> table["drop"].tolist(), table["total_power_w"].shape
    ([0, 0, 1, 1, 2, 2], (6,))
    """
    if timeout_s is not None:
        require_duration("timeout_s", timeout_s)
    with ExitStack() as stack:
        plan = planned(source, vary or {}, drops, using, settings, timeout_s, stack)
        if out is None:
            out = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "sweep.csv"
        drawing = None if report is None else Path(report)
        require_report(drawing, plot)
        require_column(plan, plot)
        fill(Path(out), plan, workers, scheduler, if_other(extend, overwrite))
        draw(Path(out), plan, None if plot is _USUAL_PLOT else plot, drawing)
        return _columns(Path(out), plan)


def if_other(extend: bool, overwrite: bool) -> IfOther:
    if extend and overwrite:
        raise InputError("both extend and overwrite are given; keep one")
    return "extend" if extend else "overwrite" if overwrite else "refuse"


def require_report(path: Path | None, column: str | None) -> None:
    if column is not None and column not in _NUMBERS:
        raise InputError(f"plot: must be one of {', '.join(_NUMBERS)}, not {column!r}")
    if path is not None:
        require_drawable(path)


def require_column(plan: Plan, column: str | None) -> None:
    if column == SUM_RATE and column not in plan.measures:
        raise InputError(f"plot: {column} needs the objective sum-rate, or methods to compare")


def fill(path: Path, plan: Plan, count: int | None, scheduler: str | None, other: IfOther) -> int:
    """Runs what the table lacks, and returns how many rows it had already."""
    if count is not None and scheduler is not None:
        raise InputError("both workers and a scheduler are given; keep one")
    if count is not None and (not isinstance(count, Integral) or count < 1):
        raise InputError(f"workers: must be a whole number, 1 or more, not {count!r}")
    # The workers come first, so that a wrong address costs no table.
    workers = LocalWorkers(count) if scheduler is None else DaskWorkers(scheduler)
    with closing(workers), closing(Table(path, plan, other)) as table, Progress() as progress:
        done = kept = table.row_count
        for run, measures in run_batches(measure_all, plan.runs(table.has), workers, _MAX_BATCH):
            row = failed(measures) if isinstance(measures, WorkerDied) else measures
            table.add(run.drop, run.point, row)
            progress.count(done := done + 1, plan.run_count, "runs")
        table.finish()
    return kept


def draw(table: Path, plan: Plan, column: str | None, path: Path | None) -> None:
    if path is not None:
        from testbed.studies.report import write_report  # matplotlib is slow to load

        usual = "total_power_w" if len(plan.result_columns) > 1 else plan.points[0].result_column
        write_report(table, plan, column or usual, path)


def _columns(path: Path, plan: Plan) -> dict[str, NDArray[Any]]:
    cells: dict[str, list[str]] = {name: [] for name in plan.measures}
    for row in read_rows(path):
        for name, column in cells.items():
            column.append(row[name])
    columns = {"drop": np.repeat(np.arange(plan.drops), len(plan.points))}
    for key in plan.keys:
        values = np.fromiter((point.values[key] for point in plan.points), dtype=object)
        is_plain = all(np.isscalar(value) for value in values)
        columns[key] = np.tile(np.array(values.tolist()) if is_plain else values, plan.drops)
    for name, column in cells.items():
        columns[name] = np.array(column if name in _TEXT else [float(c or "nan") for c in column])
    return columns
