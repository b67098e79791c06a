"""Beyond the paper: `fast` against `paper`, in rounds and with real messages."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from cellbeam.problem import Problem
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Algorithm, Settings
from testbed.experiments.drops import drops, first_feasible
from testbed.experiments.experiment import Experiment, Row, column, distinct
from testbed.experiments.lockstep import Lockstep
from testbed.experiments.spread import draw_spread, spread
from testbed.figures.history import History
from testbed.figures.style import AMBER, BLUE, INK, plain_log_y
from testbed.runners.simulator import Simulation

_COLOURS: dict[Algorithm, str] = {"paper": AMBER, "fast": BLUE}
_TARGETS_DB = (-10.0, -5.0, 0.0, 5.0)
_MAX_ROUNDS = 1000
_DELAY_MS, _TIMEOUT_S = 10.0, 2.0


def rounds(seed: int, drop_count: int) -> Experiment:
    return Experiment(
        "fast_vs_paper_rounds",
        "fast against paper: rounds",
        f"Seven cells of two users, eight antennas, {drop_count} feasible drops. In a round "
        "each BS updates its duals once and sends them. The count ends when the duals and beams "
        "prove the optimum to 10⁻⁴. Here fast is the exact cell update alone, with no lookahead.",
        [partial(_count, seed, drop) for drop in range(drop_count)],
        _draw_rounds,
        partial(spread, "rounds", ("algorithm", "sinr_target_db")),
        lambda rows: {"rounds_vs_sinr_target": rows},
        size_in=(7.0, 4.4),
    )


def power_over_time(seed: int) -> Experiment:
    return Experiment(
        "fast_vs_paper_power",
        "fast against paper: power on the way",
        f"Whole nodes in the simulator: four cells of two users at 0 dB, with {_DELAY_MS:g} ms of "
        "backhaul delay. A dot marks the moment at which the monitor certifies the optimum.",
        [partial(_trace, seed, algorithm) for algorithm in _COLOURS],
        _draw_power,
    )


def count_rounds(problem: Problem, algorithm: Algorithm) -> int:
    """Rounds to a certified optimum, up to `_MAX_ROUNDS`, which the quartiles seldom feel."""
    network, rng, tol = Lockstep(problem), np.random.default_rng(0), Settings().tol
    for count in range(1, _MAX_ROUNDS):
        if algorithm == "paper":
            network.paper_duals(0.0, rng)
            network.paper_beams()
        else:
            network.exact_cells()
        if network.is_proven(tol):
            return count
    return _MAX_ROUNDS


def _count(seed: int, drop: int) -> list[Row]:
    hardest, _ = first_feasible(drops([seed, drop], 7, 2, max(_TARGETS_DB), antennas=8))
    return [
        {
            "algorithm": algorithm,
            "sinr_target_db": target_db,
            "rounds": count_rounds(hardest.with_targets(target_db), algorithm),
        }
        for algorithm in _COLOURS
        for target_db in _TARGETS_DB
    ]


def _trace(seed: int, algorithm: Algorithm) -> list[Row]:
    problem, optimum = first_feasible(drops([seed], 4, 2, target_db=0.0))
    settings = Settings(algorithm=algorithm, delay_ms=_DELAY_MS)
    simulation, history = Simulation(Scenario(problem, settings), seed), History()
    history.follow_simulation(simulation)
    outcome = simulation.run(_TIMEOUT_S)
    curves = history.curves()
    samples = zip(curves.time_s.tolist(), curves.total_power_w.tolist(), strict=True)
    points = [(time_s, power_w, False) for time_s, power_w in samples if power_w]
    result = outcome.result
    points.append((outcome.elapsed_s, result.total_power_w, result.status == "optimal"))
    return [
        {
            "algorithm": algorithm,
            "time_s": time_s,
            "total_power_w": total_w,
            "optimum_w": optimum.total_power_w,
            "certified": int(is_certified),
        }
        for time_s, total_w, is_certified in points
    ]


def _draw_rounds(figure: Figure, rows: list[Row]) -> None:
    axes = figure.subplots()
    for algorithm, colour in _COLOURS.items():
        own = [row for row in rows if row["algorithm"] == algorithm]
        draw_spread(axes, own, "sinr_target_db", "rounds", colour, label=algorithm)
    plain_log_y(axes)
    axes.set(xlabel="SINR target (dB)", ylabel="rounds", xticks=_TARGETS_DB)
    axes.set_title("Rounds to a certified optimum")
    axes.legend(loc="upper left", title="median and middle half", alignment="left")


def _draw_power(figure: Figure, rows: list[Row]) -> None:
    (power, error), optimum_w = figure.subplots(1, 2), rows[0]["optimum_w"]
    for wanted in distinct(rows, "algorithm"):
        time_ms, name = 1000 * column(rows, "time_s", **wanted), wanted["algorithm"]
        total_w = column(rows, "total_power_w", **wanted)
        certified = column(rows, "certified", **wanted) > 0
        look = {"c": _COLOURS[name], "marker": "o", "markevery": certified, "where": "post"}
        power.step(time_ms, 1000 * total_w, label=name, **look)
        error.step(time_ms, np.maximum(np.abs(total_w / optimum_w - 1), 1e-16), **look)
    power.axhline(1000 * optimum_w, c=INK, ls=":", label="optimum")
    power.set(title="Total power", ylabel="total power (mW)")
    if column(rows, "total_power_w").max() > 10 * optimum_w:
        power.set_yscale("log")
    error.set(title="Distance from the optimum", ylabel="|total / optimum − 1|", yscale="log")
    for axes in (power, error):
        axes.set(xlabel="virtual time (ms)", xlim=(0, None))
    figure.legend(loc="outside right center")
