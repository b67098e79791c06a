"""The arguments that several subcommands share, and what is done with them."""

import json
import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellbeam.errors import InputError
from cellbeam.files.validation import validate
from cellbeam.loading import builtin_names, load_scenario
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from testbed.cli.flag_groups import FlagGroup, Given
from testbed.deploy.plan import check_network
from testbed.figures.history import History
from testbed.judging.outcome import Outcome
from testbed.output.display import print_outcome
from testbed.output.result_files import require_drawable, require_writable, write_outcome
from testbed.runners.simulator import DEFAULT_TIMEOUT_S, Simulation


class AlgorithmChoice(StrEnum):
    FAST = "fast"
    PAPER = "paper"
    SINGLE_CELL = "single-cell"


class ObjectiveChoice(StrEnum):
    MIN_POWER = "min-power"
    MAX_MIN = "max-min"
    SUM_RATE = "sum-rate"


class AssociationChoice(StrEnum):
    GIVEN = "given"
    BEST = "best"


FILE_HELP = f"A problem file, a TOML scenario, or one of {', '.join(builtin_names())}."
File = Annotated[str, Argument(metavar="FILE", help=FILE_HELP)]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]
Out = Annotated[Path | None, Option(metavar="PATH", help="Also write the result to this file.")]
Report = Annotated[
    Path | None, Option(metavar="PATH", help="Draw the map and charts to a .png, .pdf or .svg.")
]
Tol = Annotated[
    float | None,
    Option(metavar="X", help="Relative gap for `optimal`: 1e-4 for a network, 1e-8 for solve."),
]
Admit = Annotated[
    bool, Option("--admit", help="If not all can be served, serve as many users as possible.")
]
Algorithm = Annotated[AlgorithmChoice | None, Option(help="By default, fast.")]
Objective = Annotated[
    ObjectiveChoice | None,
    Option(
        help="max-min gives all the largest share of their targets that the caps allow. "
        "sum-rate, which no network runs, seeks the largest sum of rates."
    ),
]
Association = Annotated[
    AssociationChoice | None, Option(help="best also chooses each user's BS. By default, given.")
]
Blind = Annotated[
    bool, Option("--blind", help="Give the monitor no channels: the nodes prove their own verdict.")
]
NoiseDb = Annotated[
    float | None, Option(metavar="SD", help="A random error, in dB, on each measurement.")
]
Timeout = Annotated[
    float | None,
    Option(metavar="SECONDS", help="From when all nodes are up. By default, 60 after the events."),
]
DelayMs = Annotated[float | None, Option(metavar="MS", help="One-way backhaul delay.")]
JitterMs = Annotated[float | None, Option(metavar="MS", help="Each delay varies by up to this.")]
Loss = Annotated[float | None, Option(metavar="P", help="Share of backhaul messages lost, 0 to 1.")]
Method = Annotated[
    Given,
    FlagGroup(
        tol=Tol, admit=Admit, objective=Objective, association=Association, algorithm=Algorithm
    ),
]
Sensing = Annotated[Given, FlagGroup(blind=Blind, measurement_noise_db=NoiseDb)]
Backhaul = Annotated[Given, FlagGroup(delay_ms=DelayMs, jitter_ms=JitterMs, loss=Loss)]
Trace = Annotated[Path | None, Option(metavar="PATH", help="Write every frame as JSON Lines.")]
DashboardAddress = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT",
        help="Where to serve the dashboard. By default 127.0.0.1:8400, or else a free port.",
    ),
]


def load_with_settings(file: str, **given: object) -> Scenario:
    return with_settings(load_scenario(file), **given)


def with_settings(scenario: Scenario, **given: object) -> Scenario:
    """A flag that was given wins over the scenario's `[network]` table."""
    settings = scenario.settings.model_copy(update=checked_flags(**given))
    check_network(scenario := replace(scenario, settings=settings))
    return scenario


def checked_flags(**given: object) -> dict[str, object]:
    """Those of these settings that were given. An error names the flag."""
    flags = {key: value for key, value in given.items() if value is not None and value is not False}
    checked = {}
    for key, value in flags.items():
        flag = f"--{key.replace('_', '-')}"
        try:
            checked[key] = getattr(validate(Settings, {key: value}, flag), key)
        except InputError as error:
            raise InputError(str(error).replace(f" {key}:", "", 1)) from None
    return checked


def require_seconds(flag: str, seconds: float | None) -> None:
    if seconds is not None and not 0 <= seconds < math.inf:
        raise InputError(f"{flag}: must be a finite number, 0 or more, not {seconds:g}")


def timeout_s(given_s: float | None, scenario: Scenario) -> float:
    require_seconds("--timeout", given_s)
    return scenario.timeline.end_s + DEFAULT_TIMEOUT_S if given_s is None else given_s


@dataclass(frozen=True)
class Output:
    """Where a result goes. Making one checks the paths, before any long work starts."""

    as_json: bool
    path: Path | None
    report: Path | None = None
    history: History = field(default_factory=History)

    def __post_init__(self) -> None:
        if self.path is not None:
            require_writable(self.path)
        if self.report is not None:
            require_drawable(self.report)

    def follow(self, simulation: "Simulation") -> None:
        """Call it before the simulation runs. With no report to draw, it costs nothing."""
        if self.report is not None:
            self.history.follow_simulation(simulation)

    def deliver(self, outcome: Outcome) -> None:
        # Printing comes first, so that a failed write loses nothing.
        try:
            if self.as_json:
                print(json.dumps(outcome.as_json(), allow_nan=False), flush=True)
            else:
                print_outcome(outcome)
        finally:
            if self.path is not None:
                write_outcome(outcome, self.path)
        if self.report is not None:
            from testbed.figures.report import write_report

            write_report(outcome, self.history, self.report)
