"""Beyond the paper: the time to a certified optimum, against backhaul delay and loss."""

from functools import partial

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from testbed.experiments.drops import drops, first_feasible
from testbed.experiments.experiment import Experiment, Row, column
from testbed.experiments.spread import draw_spread, spread
from testbed.figures.style import BLUE
from testbed.runners.simulator import Simulation

_DELAYS_MS = (0.0, 20.0, 50.0, 100.0)
_LOSSES, _DELAY_WITH_LOSS_MS = (0.1, 0.3, 0.5), 20.0
_TIMEOUT_S = 20.0


def backhaul(seed: int, drop_count: int) -> Experiment:
    links = [(delay_ms, 0.0) for delay_ms in _DELAYS_MS]
    links += [(_DELAY_WITH_LOSS_MS, loss) for loss in _LOSSES]
    return Experiment(
        "backhaul",
        "Time to the optimum against backhaul delay and loss",
        "Whole nodes running fast in the simulator, from a cold start: four cells of two users at "
        f"0 dB, {drop_count} feasible drops. A run that is not certified in {_TIMEOUT_S:g} s "
        "counts as that long, and as unfinished in the data.",
        [partial(_time, seed, drop, *link) for drop in range(drop_count) for link in links],
        _draw,
        _quartiles,
        lambda rows: {"time_vs_backhaul": rows},
    )


def _time(seed: int, drop: int, delay_ms: float, loss: float) -> list[Row]:
    problem, _ = first_feasible(drops([seed, drop], 4, 2, target_db=0.0))
    scenario = Scenario(problem, Settings(delay_ms=delay_ms, loss=loss))
    outcome = Simulation(scenario, seed * 1000 + drop).run(_TIMEOUT_S)
    is_optimal = outcome.result.status == "optimal"
    time_s = outcome.elapsed_s if is_optimal else _TIMEOUT_S
    return [{"delay_ms": delay_ms, "loss": loss, "time_s": time_s, "unfinished": not is_optimal}]


def _quartiles(rows: list[Row]) -> list[Row]:
    points = spread("time_s", ("delay_ms", "loss"), rows)
    for point in points:
        unfinished = column(rows, "unfinished", delay_ms=point["delay_ms"], loss=point["loss"])
        point["unfinished_runs"] = int(unfinished.sum())
    return points


def _draw(figure: Figure, rows: list[Row]) -> None:
    delay, loss = figure.subplots(1, 2, sharey=True)
    label = f"median of {rows[0]['runs']} drops, and the middle half"
    lossless = [row for row in rows if row["loss"] == 0]
    lossy = [row for row in rows if row["delay_ms"] == _DELAY_WITH_LOSS_MS]
    draw_spread(delay, lossless, "delay_ms", "time_s", BLUE, label)
    draw_spread(loss, lossy, "loss", "time_s", BLUE, label)
    delay.set(title="With no loss", xlabel="one-way backhaul delay (ms)", ylim=(0, None))
    delay.set_ylabel("time to a certified optimum (s)")
    loss.set(title=f"With {_DELAY_WITH_LOSS_MS:g} ms of delay", xlabel="backhaul messages lost")
    loss.xaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    delay.legend(loc="upper left")
