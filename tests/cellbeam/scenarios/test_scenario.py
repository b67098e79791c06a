import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellbeam.channels import check_size
from cellbeam.errors import InputError
from cellbeam.files.problems import write_npz
from cellbeam.loading import builtin_names, load, load_scenario
from cellbeam.solver.central import solve
from tests.helpers.reference import ROOT

PAIR = '[layout]\nshape = "pair"\n'
DROP = "[drop]\nusers_per_cell = 2\n"
BS = "[[bs]]\nx_m = 0\ny_m = 0\n"
USER = "[[user]]\nx_m = 1900\ny_m = 0\n"


@pytest.fixture
def scenario(tmp_path):
    def from_text(text):
        path = tmp_path / "scenario.toml"
        path.write_text(text, encoding="utf-8")
        return load_scenario(path)

    return from_text


@pytest.mark.parametrize(
    ("name", "shape", "target_db"),
    [
        ("pair", (2, 4, 4, 4), -10),
        ("square", (4, 16, 4, 4), -10),
        ("hex7", (7, 14, 8, 8), 0),
        ("hex19", (19, 76, 8, 8), -3),
        ("hex61", (61, 244, 8, 8), -10),
    ],
)
def test_builtins_are_feasible_with_4_db_to_spare(name, shape, target_db):
    problem = load(name)
    assert problem.R.shape == shape
    assert_array_equal(problem.sinr_target_db, target_db)
    assert solve(problem.with_targets(target_db + 4)).status == "optimal"


def test_builtin_names():
    names = ["hex7", "hex19", "hex61", "iid", "macro57", "mobility", "pair", "square"]
    assert builtin_names() == names


def test_a_file_hides_a_builtin_but_a_directory_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("square").mkdir()
    Path("hex7").write_text(PAIR + DROP)
    assert load("square").bs_count == 4
    assert load("hex7").bs_count == 2


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("sqaure", "no such file or built-in scenario; did you mean square?"),
        ("city", "no such file or built-in scenario; the built-in ones are hex7, hex19,"),
        ("hex7.toml", "no such file; for the built-in scenario, give just hex7"),
        (".", "is a directory, not a file"),
    ],
)
def test_unknown_sources(source, cause):
    with pytest.raises(InputError, match="^" + re.escape(f"{source}: {cause}")):
        load(source)


def test_custom_positions_example():
    loaded = load_scenario(ROOT / "examples" / "custom-positions.toml")
    problem = loaded.problem
    assert problem.user_names == ("library", "café", "station", "bridge", "stadium")
    assert problem.serving_bs.tolist() == [0, 0, 1, 1, 2]
    assert problem.sinr_target_db.tolist() == [0, 6, 0, 0, 0]
    assert problem.noise_w.tolist() == [1e-12, 1e-12, 4e-12, 1e-12, 1e-12]
    assert_allclose(np.diag(problem.R[1, 2]), np.hypot(250, 150) ** -3.5)
    recomputed = loaded.model.correlations(problem.bs_positions_m, problem.user_positions_m)
    assert_allclose(problem.R, recomputed, atol=1e-20)
    assert solve(problem).status == "optimal"


def test_documented_scenarios_load(scenario, tmp_path):
    write_npz(load("pair"), tmp_path / "channels.npz")
    page = (ROOT / "docs" / "scenarios.md").read_text(encoding="utf-8")
    (tmp_path / "campus.csv").write_text(re.findall(r"```csv\n(.*?)```", page, re.DOTALL)[0])
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert [scenario(block).problem.user_count for block in blocks] == [15, 2, 4, 14]


def test_defaults_are_the_papers(scenario):
    problem = scenario(PAIR + DROP).problem
    assert problem.antenna_count == 4
    assert_allclose(problem.sinr_target, 0.1)
    assert_array_equal(problem.noise_w, 1e-12)
    assert problem.max_power_w is None
    assert problem.user_names is None


def test_the_seed_fixes_the_drop(scenario):
    first, again, other = (scenario(f"seed = {seed}\n{PAIR}{DROP}") for seed in (5, 5, 6))
    assert first.seed == 5
    assert_array_equal(first.problem.R, again.problem.R)
    assert not np.allclose(first.problem.user_positions_m, other.problem.user_positions_m)


@pytest.mark.parametrize(
    ("keys", "ring_m"), [("", (10, 100)), ("inner_radius_m = 0\nouter_radius_m = 5", (0, 5))]
)
def test_the_ring_follows_the_spacing_unless_given(scenario, keys, ring_m):
    problem = scenario(f"{PAIR}spacing_m = 200\n[drop]\nusers_per_cell = [2000, 0]\n{keys}").problem
    distances_m = np.linalg.norm(problem.user_positions_m, axis=1)
    assert (distances_m.min(), distances_m.max()) == pytest.approx(ring_m, abs=0.5)


def test_listed_users_come_before_dropped_ones(scenario):
    problem = scenario(
        f"sinr_target_db = [1, 2, 3, 4]\n{PAIR}[drop]\nusers_per_cell = [2, 1]\n"
        f'{USER}name = "van"\nsinr_target_db = 0'
    ).problem
    assert problem.serving_bs.tolist() == [1, 0, 0, 1]
    assert problem.user_names == ("van", "user 1", "user 2", "user 3")
    assert problem.sinr_target_db.tolist() == [0, 2, 3, 4]


@pytest.mark.parametrize(
    ("shared", "caps_w"), [("", [np.inf, 2]), ("max_power_w = 5\n", [5, 2])], ids=["none", "shared"]
)
def test_a_bs_may_have_its_own_cap(scenario, shared, caps_w):
    problem = scenario(f"{shared}{BS}{BS}max_power_w = 2\n{USER}").problem
    assert problem.max_power_w.tolist() == caps_w


def test_levels_may_be_in_dbm(scenario, tmp_path):
    problem = scenario(
        f"noise_dbm = -100\nmax_power_dbm = [0, 10]\n{BS}{BS}max_power_dbm = 40\n"
        f"{USER}{USER}noise_dbm = 0\n{USER}noise_w = 5"
    ).problem
    assert_allclose(problem.noise_w, [1e-13, 1e-3, 5])
    assert_allclose(problem.max_power_w, [1e-3, 10])
    write_npz(problem, tmp_path / "stored.npz")
    assert_allclose(scenario('problem = "stored.npz"\nnoise_dbm = 20').problem.noise_w, 0.1)


def test_the_limits_admit_271_cells():
    check_size(271, 4 * 271, 8)
    with pytest.raises(InputError, match="R would take"):
        check_size(1024, 4 * 1024, 8)


def test_settings_remember_which_keys_were_given(scenario):
    settings = scenario(f"{PAIR}{DROP}[network]\ntol = 1e-6").settings
    assert settings.tol == 1e-6
    assert settings.model_fields_set == {"tol"}


def test_a_problem_file_is_found_beside_the_scenario_and_can_be_overridden(scenario, tmp_path):
    stored = load("pair").with_targets([1, 2, 3, 4])
    write_npz(stored, tmp_path / "pair.npz")
    loaded = scenario('problem = "pair.npz"\nnoise_w = 3e-12')
    assert loaded.model is None
    assert_allclose(loaded.problem.R, stored.R)
    assert_array_equal(loaded.problem.user_positions_m, stored.user_positions_m)
    assert loaded.problem.sinr_target_db.tolist() == [1, 2, 3, 4]
    assert_array_equal(loaded.problem.noise_w, 3e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no base stations"),
        (PAIR, "no users"),
        (PAIR + BS + DROP, "both [layout] and [[bs]]"),
        ("format_version = 2\nnovelty = 1", "format_version is 2, but this Cellbeam reads up to 1"),
        (f"format_version = true\n{PAIR}{DROP}", "format_version: must be a number"),
        (f"seed = -1\n{PAIR}{DROP}", "seed: must be at least 0, not -1"),
        (f"{PAIR}{DROP}seed = 1", "drop.seed: unknown key; it belongs at the top of the file"),
        (f"antennas = 8\n{PAIR}{DROP}", "antennas: unknown key; it belongs in the table channel"),
        (
            f"{PAIR}{DROP}[channel]\nantenas = 8",
            "channel.antenas: unknown key; did you mean antennas?",
        ),
        (f"{PAIR}{DROP}[network]\nloss = 30", "network.loss: must be at most 1, not 30"),
        (f"{PAIR}[[users]]\nx_m = 1", "users: unknown key; did you mean user?"),
        (f"{PAIR}[user]\nx_m = 1", "user: must be a list; start each table with [[user]]"),
        (f"{PAIR}{USER}[[user]]\nx = 1", "user[1].x: unknown key; did you mean x_m?"),
        (f"{PAIR}{USER}[[user]]\nx_m = 1", "user[1].y_m: required, but missing"),
        (f"{PAIR}{USER}serving_bs = 2", "user[0].serving_bs: there is no BS 2"),
        (PAIR + f'{USER}name = "a"\n' * 2, 'user[1].name: "a" is already the name of user[0]'),
        (f"{PAIR}cells = 3\n{DROP}", "layout: a pair has 2 cells, not 3"),
        ('[layout]\nshape = "hex"', "layout.shape: must be 'pair', 'square' or 'hexagonal'"),
        (f"{PAIR}[drop]\nusers_per_cell = 0", "the network has 0 users"),
        (f"{PAIR}[drop]\nusers_per_cell = true", "drop.users_per_cell: must be a number"),
        (f"{PAIR}[drop]\nusers_per_cell = [1, -1]", "drop.users_per_cell[1]: must be at least 0"),
        (
            f"{PAIR}[drop]\nusers_per_cell = [1]",
            "drop.users_per_cell: must be one number, or a list of 2",
        ),
        (
            f"{PAIR}{DROP}inner_radius_m = 1500",
            "drop.inner_radius_m: must be at most outer_radius_m",
        ),
        (f"noise_w = -90\n{PAIR}{DROP}", "noise_w: must be at least 1e-40, not -90"),
        (f"noise_w = [-90]\n{PAIR}{DROP}", "a level in dBm goes under noise_dbm"),
        (f"noise_db = -90\n{PAIR}{DROP}", "or to dBm as noise_dbm"),
        (f"noise_dbm = []\n{PAIR}{DROP}", "noise_dbm: must be one number, or a list of 4"),
        (f"noise_w = 1\nnoise_dbm = 1\n{PAIR}{DROP}", "both noise_w and noise_dbm"),
        (f"{BS}max_power_w = 1\nmax_power_dbm = 1\n{USER}", "bs[0]: both max_power_w and"),
        (f"noise_w = [1, 2]\n{PAIR}{DROP}", "noise_w: must be one number, or a list of 4"),
        (
            f"{PAIR}[drop]\nusers_per_cell = 4000\n[channel]\nantennas = 256",
            "users' own matrices would take 7.8 GiB",
        ),
        (f'[layout]\ncells = 2\n{DROP}[channel]\nmodel = "IID"', "channel.model"),
        (f'problem = "a.npz"\n{PAIR}', "layout: not allowed with problem"),
        ('problem = "absent.npz"', "absent.npz: no such file"),
    ],
)
def test_bad_scenarios_name_the_file_the_key_and_the_cause(scenario, tmp_path, text, cause):
    with pytest.raises(InputError) as caught:
        scenario(text)
    assert str(caught.value).startswith(f"{tmp_path / 'scenario.toml'}: ")
    assert cause in str(caught.value)
