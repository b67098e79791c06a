"""Programs and command lines written against a release still work."""

import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cellbeam import load, solve
from tests.helpers.commands import (
    assert_optimum,
    cellbeam,
    cellbeam_json,
    command,
    strict_json,
    wait_until,
)
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.release import (
    DATA,
    RELEASES,
    SECOND,
    SECOND_DATA,
    released_environment,
    released_folders,
)

HERE = Path(__file__).parent
SURFACE = json.loads((DATA / "surface.json").read_text())
LATER_METRICS = {"cellbeam_link_round_trip_seconds": ["a", "b"]}
NETWORK = "--tol 1e-4 --admit --algorithm fast --delay-ms 1 --jitter-ms 0.5 --loss 0.01"
RESULT = "--json --out out.npz --report out.png"
IMPORT = "cellbeam import channels.npz --var H --axes bs,user,ant,sample --out new.npz"
ENDING = [
    "cellbeam --version",
    f"cellbeam solve problem.npz {RESULT} --tol 1e-6 --admit --margin",
    f"cellbeam run problem.npz {RESULT} {NETWORK} --timeout 60 --trace frames.jsonl",
    f"cellbeam simulate problem.npz {RESULT} {NETWORK} --timeout 60 --trace frames.jsonl",
    "cellbeam simulate problem.npz --chaos --seed 3 --air-ms 1 --algorithm paper",
    f"cellbeam deploy scenario.toml --out net {NETWORK} --hosts HOSTS.toml --base-port 8000",
    "cellbeam deploy scenario.toml --out net --target swarm --new-keys --algorithm single-cell",
    f"{IMPORT} --convention Hx --gain-db-var gain_db --serving-bs-var serving --noise-w 1e-12",
    f"{IMPORT} --preset sionna --sinr-target-db -6 --noise-dbm -90 --drop-unreachable",
    "usernode deployed/users0/node.toml --introduce",
]
# What the second release added. The tests of stored files and mixed networks run the rest.
DRAW = "cellbeam import samples.npz --axes 0,bs,user,ant,sample --convention Hx"
ENDING += [
    "cellbeam run problem.npz --objective min-power --blind --measurement-noise-db 0",
    "cellbeam simulate pair --objective min-power --blind --measurement-noise-db 0.3",
    "cellbeam deploy pair --out deployed --new-key bs1 --no-operator --measurement-noise-db 1",
    f"{DRAW} --max-power-w 1,inf --link-floor-db 20",
    f"{DRAW} --max-power-dbm 30",
    f"cellbeam sweep pair --drops 2 --out new.csv --overwrite --using simulate {NETWORK} "
    "--objective min-power --timeout 60 --workers 1 --report new.png --plot users_served",
]
STAYING = "cellbeam run problem.npz --keep-running --dashboard --dashboard-address 127.0.0.1:{}"
NODE_FLAGS = "--insecure --log-format json --health-file {0}.health"
MONITOR_FLAGS = "--no-dashboard --until-optimal --timeout 60 --json --out out.json"
# Too slow to run twice: tests/testbed/test_reproduce.py runs it.
PARSED = "cellbeam reproduce --out paper --drops 1 --seed 1 --help"


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    shutil.copy(SECOND_DATA / "samples.npz", tmp_path)
    released_folders(tmp_path / "deployed")
    return tmp_path


def test_the_library_program_uses_every_name_of_the_first_release():
    text = (HERE / "library_program.py").read_text()
    assert all(f"cellbeam.{name}" in text for name in SURFACE["names"])


@pytest.mark.parametrize(
    ("name", "release"),
    [*(("library_program.py", release) for release in RELEASES), ("lab_program.py", SECOND)],
)
def test_a_program_prints_what_it_did(name, release):
    old, new = (
        subprocess.run([sys.executable, HERE / name, DATA], capture_output=True, text=True, env=env)
        for env in (released_environment(release), None)
    )
    assert (old.returncode, new.returncode) == (0, 0), old.stderr + new.stderr
    assert new.stdout == old.stdout


def test_a_radio_of_the_users_own_still_serves(tmp_path):
    problem, port = DATA / "problem.npz", free_base_port(3)
    cellbeam("deploy", problem, "--out", tmp_path, "--base-port", port, check=True)
    with Deployed(tmp_path) as network:
        for name in ("bs0", "bs1"):
            network.start(name)
        for name in ("users0", "users1"):
            program = [sys.executable, HERE / "radio_program.py", "node.toml"]
            network.processes[name] = subprocess.Popen(program, cwd=tmp_path / name)
        done = network.run("monitor", "--no-dashboard", "--until-optimal", "--timeout=60", "--json")
    assert_optimum(load(problem), strict_json(done.stdout), solve(load(problem)).total_power_w)


@pytest.mark.parametrize("line", [*ENDING, PARSED])
def test_a_command_line_still_works(folder, line):
    done = subprocess.run(command(*line.split()), cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout


def test_the_flags_of_nodes_still_work(folder):
    with Deployed(folder / "deployed") as network:
        for name in ("bs0", "bs1", "users0", "users1", "monitor"):
            page = ["--dashboard-address", f"127.0.0.1:{free_base_port(1)}"] * (name == "monitor")
            flags = NODE_FLAGS.format(network.folder / name).split()
            network.start(name, *flags, *page)
            assert set(network.wait_for_log(name, "started")) >= {"time", "node", "level", "text"}
            assert network.run(name, "--health").stdout.startswith("healthy")
        for name in ("bs0", "users0", "monitor"):
            assert network.run(name, "--reload").returncode == 0
        network.processes["monitor"].terminate()
        assert network.processes["monitor"].wait() == 0
        flags = MONITOR_FLAGS.replace("out.json", str(folder / "out.json")).split()
        assert network.run("monitor", *flags).returncode == 0
    assert strict_json((folder / "out.json").read_text())["status"] == "optimal"


def test_those_lines_hold_every_released_flag():
    lines = [*ENDING, PARSED, STAYING, f"cellbeam monitor {MONITOR_FLAGS} --dashboard-address"]
    lines += [
        f"{node} {NODE_FLAGS} --health" for node in ("bsnode", "usernode", "cellbeam monitor")
    ]
    for name, flags in SURFACE["flags"].items():
        assert {word for line in lines if line.startswith(name) for word in line.split()} >= {
            *flags
        }


def test_the_routes_and_metrics_are_still_served(folder):
    port, opener = free_base_port(1), build_opener(ProxyHandler({}))

    def get(route):
        try:
            return opener.open(f"http://127.0.0.1:{port}{route}", timeout=30).read().decode()
        except OSError:
            return ""

    with subprocess.Popen(command(*STAYING.format(port).split()), cwd=folder) as process:
        try:
            wait_until(lambda: 'cellbeam_status{status="optimal"} 1' in get("/metrics"))
            wait_until(lambda: "cellbeam_link_round_trip_seconds{" in get("/metrics"))
            text, page = get("/metrics"), get("/")
        finally:
            process.send_signal(signal.SIGINT)
    assert "<html" in page
    samples = (
        sample for family in text_string_to_metric_families(text) for sample in family.samples
    )
    labels = {sample.name: sorted(sample.labels) for sample in samples}
    for name, released in (SURFACE["metrics"] | LATER_METRICS).items():
        assert re.search(rf"^# TYPE {name} ", text, re.MULTILINE)
        assert labels.get(name, released) == released  # a counter of refusals may have no row


def test_the_keys_that_only_some_results_have(folder):
    (folder / "hard.toml").write_text('problem = "problem.npz"\nsinr_target_db = 10\n')
    (folder / "pilots.toml").write_text('problem = "problem.npz"\n[network]\npilots = 64\n')
    for name in ("solve", "simulate"):
        report = cellbeam_json(name, folder / "hard.toml", exit_code=3)
        assert report["reason"] and report["conflict_users"] and report["target_margin_db"] < 0
    assert np.isfinite(cellbeam_json("simulate", folder / "pilots.toml")["extra_power_db"])
    path = folder / "deployed" / "monitor" / "node.toml"
    path.write_bytes(path.read_bytes().replace(b"forget_s = 30.0", b"forget_s = 2.0"))
    report = cellbeam_json("monitor", path, "--no-dashboard", "--timeout", 2.5, exit_code=4)
    assert "remaining_status" in report


@pytest.mark.parametrize("name", ["solve", "run", "deploy", "monitor", "import", "reproduce"])
def test_help_and_a_missing_argument_are_answered(name):
    """Both have crashed with a Typer that was too old for its Click."""
    assert "Usage:" in cellbeam(name, "--help").stdout
    done = cellbeam(name)
    assert done.returncode == 2 and "Missing" in done.stderr


@pytest.mark.parametrize(
    ("flags", "summary"),
    [([], "1 passed, 1 skipped"), (["--cellbeam-require-netem"], "1 failed, 1 passed")],
)
def test_a_users_tests_get_the_fixture_and_its_flag(tmp_path, flags, summary):
    (tmp_path / "test_theirs.py").write_text(
        "import os, pytest, testbed\n"
        "os.geteuid = lambda: 1000\n"
        "@pytest.fixture(scope='session')\n"
        "def network(cellbeam_network): return cellbeam_network(source='pair', delay_ms=5)\n"
        "def test_loopback(network): assert isinstance(network, testbed.Network)\n"
        "def test_netem(cellbeam_network): cellbeam_network('pair', backend='netem')\n"
    )
    line = [sys.executable, "-m", "pytest", "-p", "no:hypothesispytest", *flags]
    assert summary in subprocess.run(line, cwd=tmp_path, capture_output=True, text=True).stdout
