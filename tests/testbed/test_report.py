"""`--report`, and the shapes and history that it shares with the page."""

from dataclasses import replace

import numpy as np
import pytest

from cellbeam import Problem, load, solve
from cellbeam.errors import InputError
from cellbeam.scenarios.channel_model import ChannelModel
from testbed.cli.options import Output
from testbed.figures import history as histories
from testbed.figures.ground import Ground
from testbed.figures.history import History
from testbed.figures.report import report_figure
from testbed.figures.scene import Scene
from testbed.judging.outcome import Outcome
from testbed.output.display import progress_line, verdict_line
from tests.helpers.simulations import simulation_of


def solved(problem):
    return Outcome(solve(problem), problem, 0.0, {"tol": 1e-8})


def scene_of(problem):
    return Scene.of(solved(problem), Ground.of(problem))


def placed(stations_m, users_m, serving_bs, antennas=8, **more):
    stations_m, users_m = np.array(stations_m, float), np.array(users_m, float)
    correlations = ChannelModel(antennas=antennas).correlations(stations_m, users_m)
    places = {"bs_positions_m": stations_m, "user_positions_m": users_m}
    return Problem(correlations, serving_bs, -10, 1e-12, **places, **more)


def unplaced(problem, **more):
    return Problem(problem.R, problem.serving_bs, problem.sinr_target_db, problem.noise_w, **more)


@pytest.mark.parametrize("user_m", [(400, 300), (400, -300), (-400, 300)])
def test_a_lone_beam_points_at_its_user(user_m):
    scene = scene_of(placed([(0, 0)], [user_m], [0]))
    peak = scene.lobes[0].argmax()
    assert np.sin(scene.bearings[peak]) == pytest.approx(user_m[1] / 500, abs=0.02)
    assert scene.lobes[0][peak] == pytest.approx(500)


def test_no_pattern_is_made_up_for_another_array():
    problem = load("square")
    places = {
        "bs_positions_m": problem.bs_positions_m,
        "user_positions_m": problem.user_positions_m,
    }
    assert len(scene_of(problem).lobes) == 16
    turned = Problem(problem.R.conj(), problem.serving_bs, -10, 1e-12, **places)
    assert not scene_of(turned).lobes
    assert not scene_of(unplaced(problem)).lobes


def test_a_cell_holds_only_points_nearest_its_station():
    ground = Ground.of(load("hex19"))
    for bs, outline in enumerate(ground.cells):
        distances_m = np.linalg.norm(outline[:, None] - ground.stations, axis=2)
        assert (distances_m[:, bs] <= distances_m.min(axis=1) + 1e-6).all()
    assert ground.near[0].sum() == 6


@pytest.mark.parametrize(
    "make",
    [
        lambda: placed([(0, 0)], [(0, 0)], [0], antennas=1),
        lambda: placed([(0, 0), (0, 0), (900, 0)], [(100, 50), (-80, 200)], [0, 1]),
        lambda: unplaced(load("hex19")),
    ],
    ids=["user at the mast", "shared site and empty cell", "large graph"],
)
def test_odd_layouts_have_room_for_everyone(make):
    scene = scene_of(make())
    assert ((scene.corners[0] < scene.users) & (scene.users < scene.corners[1])).all()
    assert all(np.isfinite(radii).all() for radii in scene.lobes.values())


@pytest.mark.parametrize(
    ("name", "start", "make"),
    [
        ("a.PNG", b"\x89PNG", lambda: load("pair")),
        ("a.pdf", b"%PDF", lambda: load("square").with_targets(10)),
        ("a.svg", b"<?xml", lambda: unplaced(load("pair"), user_names=["$a_$", "<b>", "東", "\n"])),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_name_chooses_the_format(tmp_path, name, start, make):
    Output(True, None, tmp_path / name).deliver(solved(make()))
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.jpg", "must end in .png"), ("no/a.png", "no/a.png: "), ("folder.png", "is a directory")],
)
def test_a_bad_path_is_refused_at_once(tmp_path, name, cause):
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(InputError, match=cause):
        Output(False, None, tmp_path / name)


def test_a_simulation_draws_its_way_to_the_optimum_and_is_not_disturbed(tmp_path):
    output, optimum_w = Output(True, None, tmp_path / "a.png"), solve(load("pair")).total_power_w
    simulation = simulation_of("pair", algorithm="paper", delay_ms=10, loss=0.2)
    output.follow(simulation)
    outcome = simulation.run(30)
    unwatched = simulation_of("pair", algorithm="paper", delay_ms=10, loss=0.2).run(30)
    assert outcome.as_json() == unwatched.as_json()
    figure = report_figure(outcome, output.history)
    lines = {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}
    assert len(set(lines["transmitted"][~np.isnan(lines["transmitted"])])) > 2
    assert lines["transmitted"][-1] == pytest.approx(optimum_w, rel=1e-4)
    assert optimum_w * (1 - 1e-4) <= np.nanmax(lines["lower bound"]) <= optimum_w * (1 + 1e-8)


def test_a_run_with_nothing_on_air_still_has_a_report():
    simulation, history = simulation_of("pair"), History()
    history.follow_simulation(simulation)
    figure = report_figure(replace(simulation.run(0), reason="$_$"), history)
    figure.draw_without_rendering()
    assert "not_converged" in figure.get_suptitle()


def test_a_year_of_history_fits_the_first_block_of_memory_and_keeps_both_ends():
    simulation, history = simulation_of("pair"), History()
    history.follow_simulation(simulation)
    simulation.run(30)
    block, start_s = history._samples, history.now_s
    times_s = np.concatenate([np.geomspace(1e-3, 3e7, 20_000), 3e7 + np.arange(1, 600) / 10])
    for time_s in start_s + times_s:
        history._add(time_s * np.arange(1, block.shape[1] + 1))
    curves = history.curves()
    kept_s = curves.time_s
    assert history._samples is block
    assert (np.diff(kept_s) >= 0).all()
    assert (kept_s < 1).sum() > 100
    assert (kept_s > 3e7).sum() > 250
    assert kept_s[-1] == start_s + times_s[-1]
    added = kept_s > start_s
    assert (np.diff(kept_s[added]) > 0).all()
    assert np.array_equal(curves.total_power_w[added], 2 * kept_s[added])
    assert np.array_equal(curves.duals[0, added], 4 * kept_s[added])


def test_thinning_a_year_of_history_leaves_room_for_more():
    times_s = np.concatenate([np.geomspace(1e-3, 3e7, 20_000), 3e7 + np.arange(1, 600) / 10])
    assert len(histories.worth_keeping(times_s)) < 0.6 * histories.MAX_SAMPLES


@pytest.mark.parametrize("objective", ["min-power", "max-min"])
def test_power_has_a_lower_bound_only_where_it_is_the_objective(objective):
    simulation = simulation_of(unplaced(load("pair"), max_power_w=1e-3), objective=objective)
    (history := History()).follow_simulation(simulation)
    outcome = simulation.run(10)
    power = next(a for a in report_figure(outcome, history).axes if a.get_ylabel() == "power")
    lines = progress_line(simulation.monitor), verdict_line(outcome)
    for text in (*lines, " ".join(line.get_label() for line in power.lines)):
        assert ("lower bound" in text) == (objective == "min-power")
    assert all(("no design beats" in line) == (objective == "max-min") for line in lines)
