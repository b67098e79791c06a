"""What `solve` and `simulate` print, and how every command refuses bad input."""

import numpy as np
import pytest

from cellbeam import load, solve
from tests.helpers.commands import assert_optimum, cellbeam, cellbeam_json, strict_json

USER_KEYS = {"serving_bs", "admitted", "power_w", "sinr_db", "dual", "beam_re", "beam_im"}
TWO_USERS = """
[layout]
shape = "pair"
[[user]]
name = "[red]a\\u001b[2J"
x_m = 300
y_m = 100
[[user]]
x_m = 1500
y_m = -200
"""


@pytest.mark.parametrize("verb", ["solve", "simulate"])
def test_json_follows_the_contract_and_matches_the_file(verb, tmp_path):
    report = cellbeam_json(verb, "square", "--out", tmp_path / "result.json")
    assert_optimum(load("square"), report, solve(load("square")).total_power_w)
    assert report["backhaul"].keys() == {"messages", "bytes"}
    assert report["elapsed_s"] > 0
    assert all(user.keys() >= USER_KEYS for user in report["users"])
    assert strict_json((tmp_path / "result.json").read_text()) == report


def test_the_same_seed_gives_the_same_bytes(tmp_path):
    def output(seed, name):
        flags = "--loss", 0.3, "--jitter-ms", 5, "--seed", seed, "--trace", tmp_path / name
        return cellbeam("simulate", "pair", *flags).stdout, (tmp_path / name).read_text()

    first = output(1, "a")
    assert first == output(1, "b")
    assert first[1] != output(2, "c")[1]
    assert {strict_json(line)["to"] for line in first[1].splitlines()} >= {"bs1", "air"}


def test_flags_win_over_the_scenario(tmp_path):
    path = tmp_path / "two.toml"
    path.write_text(TWO_USERS + '[network]\nalgorithm = "paper"\ndelay_ms = 7\n')
    settings = cellbeam_json("simulate", path, "--delay-ms", 0)["settings"]
    assert (settings["algorithm"], settings["delay_ms"]) == ("paper", 0)


def test_names_stay_text_in_the_terminal(tmp_path):
    (tmp_path / "two.toml").write_text(TWO_USERS)
    assert "[red]a\\x1b[2J" in cellbeam("solve", tmp_path / "two.toml").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("solve", "absent.npz"), "absent.npz: no such file"),
        (("run", "nan.npz"), "nan.npz: R[0, 0] (BS 0 to user 0) contains NaN"),
        (("simulate", "typo.toml"), "typo.toml: network.los: unknown key; did you mean loss?"),
        (("run", "pair", "--loss", 2), "--loss: must be at most 1, not 2.0"),
        (("simulate", "pair", "--delay-ms", "nan"), "--delay-ms: must be"),
        (("simulate", "pair", "--timeout", -1), "--timeout: must be a finite number, 0 or more"),
        (("solve", "pair", "--tol", 0), "tol is 0; it must be above 0"),
        (("run", "pair", "--out", "absent/r.json"), "absent/r.json: no such file or directory"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(arguments, message, tmp_path):
    arrays = {"serving_bs": [0], "sinr_target_db": 0, "noise_w": 1}
    np.savez(tmp_path / "nan.npz", R=np.full((1, 1, 1, 1), np.nan), **arrays)
    (tmp_path / "typo.toml").write_text(TWO_USERS + "[network]\nlos = 0.1\n")
    done = cellbeam(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize("command", ["simulate", "run"])
def test_a_trace_never_replaces_an_input(tmp_path, command):
    text = '[layout]\nshape = "pair"\n[drop]\nusers_per_cell = 1\n'
    (scenario := tmp_path / "pair.toml").write_text(text)
    done = cellbeam(command, scenario, "--trace", scenario)
    assert done.returncode == 2 and "other than a trace" in done.stderr
    assert scenario.read_text() == text
