import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellbeam import InputError, constraints, load
from cellbeam.files.problems import write_npz
from cellbeam.loading import load_scenario
from cellbeam.problem import derived
from cellbeam.scenarios.antenna_errors import with_antenna_errors
from cellbeam.scenarios.handover import after_events
from cellbeam.scenarios.settings import Settings

NODES = """
[[bs]]
x_m = 0
y_m = 0
[[bs]]
x_m = 900
y_m = 0
antennas = 2
[[user]]
x_m = 300
y_m = 200
"""
RECEIVER = "[[protected]]\nx_m = 300\ny_m = 200\n"  # where the user stands
ALL = f"""
max_antenna_power_dbm = [[30, 30, 20, inf], [10, 0]]
antenna_group = [[0, 0, 1, -1], [0, 0]]
max_group_power_w = [[3, 4], [5]]
{NODES}{RECEIVER}max_protected_dbm = -90
"""


@pytest.fixture
def scenario(tmp_path):
    def from_text(text):
        (tmp_path / "s.toml").write_text(text)
        return load_scenario(tmp_path / "s.toml")

    return from_text


def bounds_w(problem):
    return [each.bound_w for each in problem.constraints.constraints]


def test_every_kind_on_uneven_stations(scenario):
    problem = scenario(ALL).problem
    assert_allclose(bounds_w(problem), [1, 1, 0.1, 0.01, 0.001, 3, 4, 5, 1e-12])
    assert_array_equal(problem.R_protected, problem.R)


def test_a_station_has_its_own_antenna_cap(scenario, positions):
    own = NODES.replace("antennas = 2", "antennas = 2\nmax_antenna_power_w = 7")
    assert bounds_w(scenario(f"max_antenna_power_w = 2{own}").problem) == [2] * 4 + [7] * 2
    table = "kind,x_m,y_m,Max antenna power (mW)\nbs,0,0,500\nbs,900,0,\nuser,50,50,\n"
    assert bounds_w(positions(table)) == [0.5] * 4


def test_limits_on_top_of_a_problem_file(scenario, tmp_path):
    write_npz(stored := scenario(ALL).problem, tmp_path / "p.npz")
    text = f'problem = "p.npz"\nmax_group_power_w = 9\n{RECEIVER}max_protected_w = 2e-12\n'
    problem = scenario(f"{text}[channel]\npath_loss_exponent = 0").problem
    assert_allclose(bounds_w(problem), [1, 1, 0.1, 0.01, 0.001, 9, 9, 9, 1e-12, 2e-12])
    assert_allclose(np.einsum("mnn->m", problem.R_protected[:, 1]), [4, 2])
    write_npz(derived(stored, bs_positions_m=None), tmp_path / "p.npz")
    with pytest.raises(InputError, match="needs bs_positions_m"):
        load(tmp_path / "s.toml")


def test_limits_outlast_events(scenario):
    move = '[[event]]\nat_s = 0\nuser = 0\naction = "move"\npath_m = [[800, 9]]\nspeed_mps = 1e3'
    moving = scenario(ALL + move)
    last, _ = after_events(moving.timeline.with_users([0]), 3)
    assert last.serving_bs[0] == 1
    for key in constraints.KEYS:
        assert_array_equal(getattr(last, key), getattr(moving.problem, key))


def test_a_protected_receiver_hears_antenna_errors_as_a_user_does(scenario):
    problem = with_antenna_errors(scenario(ALL).problem, Settings(phase_error_deg=20))
    assert_allclose(problem.R_protected, problem.R)


@pytest.mark.parametrize(
    ("top", "end", "message"),
    [
        ("max_protected_dbm = -90", "", "max_protected_dbm: there is no receiver"),
        ("", RECEIVER, r"protected\[0\]: needs max_protected_w"),
        ("max_protected_w = [1, 2]", RECEIVER, "a list of 1 with one for each receiver"),
        ("max_group_power_w = 1", "", "needs antenna_group"),
        ("max_antenna_power_w = [[1, 1], [1, 1]]", "", r"\[0\]: must list 4"),
        ("max_antenna_power_w = -3", "", "goes under max_antenna_power_dbm"),
        ("max_antenna_power_mw = 3", "", "convert the value from mW"),
        (
            "antenna_group = [[0, 1, 2, 2], [0, 1]]\nmax_group_power_w = [[1, 1, 1], [1]]",
            "",
            r"max_group_power_w\[1\]: must list 2",
        ),
    ],
)
def test_faults_are_named(scenario, top, end, message):
    with pytest.raises(InputError, match=message):
        scenario(top + NODES + end)
