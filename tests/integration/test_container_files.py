"""What `cellbeam deploy` writes for Compose and Swarm. These need no Docker."""

import subprocess

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from cellbeam.errors import InputError
from cellbeam.loading import load_scenario
from protocol.runtime.config import read_node_file
from testbed.cli.app import app
from testbed.containers.snapshot import read_snapshot
from tests.integration.tools import ROOT

MOVING = """
[layout]
shape = "pair"
[drop]
users_per_cell = [2, 0]
[network]
keepalive_s = 0.25
[[event]]
at_s = 1
user = 1
action = "move"
path_m = [[300, 40]]
speed_mps = 10
"""


def deploy(source, target, out, *options):
    words = ["deploy", source, "--target", target, "--out", out, *options]
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def read_yaml(path):
    return yaml.safe_load(path.read_text())


def test_the_committed_compose_file_is_what_deploy_writes(tmp_path):
    deploy("hex7", "compose", tmp_path)
    written, committed = (folder / "docker-compose.yml" for folder in (tmp_path, ROOT))
    advice = "run: cellbeam deploy hex7 --target compose --out ."
    assert written.read_text() == committed.read_text(), advice
    assert sorted(path.name for path in tmp_path.iterdir()) == [".env", "docker-compose.yml"]


def test_a_scenario_reaches_the_containers_whole(tmp_path):
    (source := tmp_path / "moving.toml").write_text(MOVING)
    deploy(source, "compose", tmp_path / "out", "--tol", "1e-6")
    given, copy = load_scenario(source), read_snapshot(tmp_path / "out" / "cellbeam-network")
    np.testing.assert_array_equal(copy.problem.R, given.problem.R)
    np.testing.assert_array_equal(copy.problem.user_positions_m, given.problem.user_positions_m)
    assert (list(copy.events), copy.model) == (list(given.events), given.model)
    assert (copy.settings.tol, copy.settings.keepalive_s) == (1e-6, 0.25)
    services = read_yaml(tmp_path / "out" / "docker-compose.yml")["services"]
    assert list(services) == ["keys", "bs0", "bs1", "users0", "monitor", "operator"]
    assert not list(tmp_path.rglob("*.key"))


def test_containers_are_renewed_exactly_when_the_network_changes(tmp_path):
    def label(*options):
        deploy("pair", "compose", tmp_path, *options)
        return read_yaml(tmp_path / "docker-compose.yml")["services"]["bs0"]["labels"]

    first = label("--loss", "0.1")
    assert label("--loss", "0.1") == first
    assert label("--loss", "0.2") != first != label()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_users_own_variables_are_kept(tmp_path, encoding):
    own = "# CELLBEAM_SOURCE=old\nBACKHAUL_LOSS=0.1"
    (tmp_path / ".env").write_text(own, encoding=encoding)
    for _ in range(2):
        deploy("pair", "compose", tmp_path)
    assert (tmp_path / ".env").read_text() == f"{own}\nCELLBEAM_SOURCE='{ROOT}'\n"


@pytest.mark.parametrize(
    ("target", "name"), [("compose", "docker-compose.yml"), ("swarm", "stack.yml")]
)
def test_a_file_of_the_users_own_is_not_replaced(tmp_path, target, name):
    (tmp_path / name).write_text("services: {}\n")
    with pytest.raises(InputError, match=f"{name}: was not written by cellbeam deploy"):
        deploy("pair", target, tmp_path, "--tol", "1e-5")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["services: {}\n"]
    with pytest.raises(InputError, match="is a file, not a directory"):
        deploy("pair", target, tmp_path / name)


@pytest.mark.parametrize(
    ("target", "options"),
    [("compose", ["--new-keys"]), ("compose", ["--base-port", 9]), ("swarm", ["--hosts", "h"])],
)
def test_a_flag_that_would_do_nothing_is_refused(tmp_path, target, options):
    with pytest.raises(InputError, match=f"^{options[0]}: "):
        deploy("pair", target, tmp_path, *options)


def test_a_stack_gives_each_node_its_own_files_and_publishes_nothing(tmp_path):
    deploy("pair", "swarm", tmp_path)
    stack = read_yaml(tmp_path / "stack.yml")
    assert len(stack["services"]) == 5
    for name, service in stack["services"].items():
        assert "ports" not in service
        files = {stack["secrets"][secret["source"]]["file"] for secret in service["secrets"]}
        assert files == {f"./{name}/{path.name}" for path in (tmp_path / name).iterdir()}
    peers = read_node_file(tmp_path / "bs0" / "node.toml", "bs").peers
    assert peers["bs1"].address == "bs1-backhaul:7400"
    assert stack["services"]["bs1"]["networks"]["backhaul"]["aliases"] == ["bs1-backhaul"]

    assert "keeping 5 existing keys" in deploy("pair", "swarm", tmp_path)
    assert read_yaml(tmp_path / "stack.yml") == stack
    deploy("pair", "swarm", tmp_path, "--new-keys")
    renewed = read_yaml(tmp_path / "stack.yml")["secrets"].keys() - stack["secrets"].keys()
    assert len(renewed) == 10  # each key, and each node.toml


def test_channels_too_large_for_one_secret_are_cut(tmp_path):
    deploy("hex19", "swarm", tmp_path)
    stack = read_yaml(tmp_path / "stack.yml")
    paths = [tmp_path / secret["file"] for secret in stack["secrets"].values()]
    assert max(path.stat().st_size for path in paths) < 500 * 1024
    parts = sorted(path for path in paths if path.match("monitor/channels.npz.*"))
    whole = (tmp_path / "monitor" / "channels.npz").read_bytes()
    assert b"".join(part.read_bytes() for part in parts) == whole


def long_walk(folder, points):
    path = folder / "walk.toml"
    path.write_text(
        "bs = [{x_m = 0, y_m = 0}]\nuser = [{x_m = 100, y_m = 0}]\n"
        f'[[event]]\nat_s = 0\nuser = 0\naction = "move"\nspeed_mps = 1\n'
        f"path_m = [{'[1e7,1e7],' * points}]\n"
    )
    return str(path)


def test_a_node_file_too_large_for_one_secret_is_cut_and_joined_again(tmp_path):
    deploy(long_walk(tmp_path, 12_000), "swarm", tmp_path)
    stack = read_yaml(tmp_path / "stack.yml")
    service, secrets, joined = stack["services"]["users0"], tmp_path / "secrets", tmp_path / "whole"
    secrets.mkdir()
    joined.mkdir()
    for secret in service["secrets"]:
        data = (tmp_path / stack["secrets"][secret["source"]]["file"]).read_bytes()
        assert len(data) < 500 * 1024
        (secrets / secret["target"]).write_bytes(data)
    join = service["command"][-1].partition(" && exec ")[0]
    join = join.replace(">/tmp/", ">../whole/").replace("cd /run/secrets", "cd secrets")
    subprocess.run(["sh", "-c", join], cwd=tmp_path, check=True)
    for name in ("node.toml", "secret.key", "channels.npz"):
        assert (joined / name).read_bytes() == (tmp_path / "users0" / name).read_bytes()
    assert len(read_node_file(joined / "node.toml", "users").event[0].path_m) == 12_000


@pytest.mark.parametrize("target", ["hosts", "compose", "swarm"])
def test_a_node_file_that_its_node_would_refuse_is_not_written(tmp_path, target):
    with pytest.raises(InputError, match=r"node.toml would take [\d,]+ bytes.*fewer points"):
        deploy(long_walk(tmp_path, 170_000), target, tmp_path / "net")
    assert not (tmp_path / "net").exists()
