"""Runs the experiments, and writes their figures, data, summary and page."""

import csv
import json
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import cellbeam
from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from testbed.experiments.experiment import Experiment, Job, Row
from testbed.experiments.page import page
from testbed.figures import style
from testbed.runners.workers import LocalWorkers, WorkerDied, run_all

FORMAT_VERSION = 1


def require_folder(folder: Path) -> None:
    """Make it now, so that a long run cannot end with nowhere to write."""
    with naming(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError("is a file, not a directory")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        summary = folder / "results.json"
        is_ours = summary.is_file() and b'"cellbeam_version"' in summary.read_bytes()
        for path in (summary, folder / "index.html"):
            if path.exists() and not is_ours:
                raise InputError(f"its {path.name} is not from an earlier run; name another folder")


def measure(
    experiments: Sequence[Experiment],
    worker_count: int | None,
    on_job_done: Callable[[int, int], None],
) -> dict[str, list[Row]]:
    """Rows are gathered in the jobs' order, so the number of workers changes nothing.

    `on_job_done` is told how many jobs are done, and how many there are.
    """
    jobs = [
        ((experiment.name, number), job)
        for experiment in experiments
        for number, job in enumerate(experiment.jobs)
    ]
    found = {}
    for (key, _), rows in run_all(_rows_of, jobs, LocalWorkers(worker_count)):
        if isinstance(rows, WorkerDied):
            raise InputError(f"{key[0]}: {rows}")
        found[key] = rows
        on_job_done(len(found), len(jobs))
    return {
        each.name: each.reduce([row for n in range(len(each.jobs)) for row in found[each.name, n]])
        for each in experiments
    }


def _rows_of(labelled: tuple[object, Job]) -> list[Row]:
    return labelled[1]()


def write(
    experiments: Sequence[Experiment],
    tables: dict[str, list[Row]],
    settings: dict[str, int],
    folder: Path,
) -> None:
    """An interruption leaves an earlier run's files as they were."""
    results: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "cellbeam_version": cellbeam.__version__,
        **settings,
    }
    with naming(folder), tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as name:
        fresh = Path(name)
        for experiment in experiments:
            _write_experiment(experiment, tables[experiment.name], fresh / experiment.name)
            results |= experiment.summarise(tables[experiment.name])
        (fresh / "results.json").write_text(json.dumps(results, indent=2, allow_nan=False) + "\n")
        (fresh / "index.html").write_text(page(experiments, tables, results), encoding="utf-8")
        for path in sorted(fresh.iterdir()):
            path.replace(folder / path.name)


def _write_experiment(experiment: Experiment, rows: list[Row], stem: Path) -> None:
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    with style.house_style():
        figure = Figure(figsize=experiment.size_in)
        experiment.draw(figure, rows)
        style.save(figure, stem.with_suffix(".png"), "png")
        figure.set_layout_engine("none")  # once is enough
        style.save(figure, stem.with_suffix(".pdf"), "pdf")
