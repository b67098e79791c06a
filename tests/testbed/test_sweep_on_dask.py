"""Sweeps on a real Dask scheduler and worker processes, all on loopback."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client

from tests.helpers.commands import cellbeam, command, wait_until
from tests.helpers.saved_arrays import cellbeam_here

pytestmark = pytest.mark.slow

SCENARIO = 'positions = "sites.csv"\n[drop]\nusers_per_cell = 3\n'
SWEEP = "sweep", "s.toml", "--vary", "sinr_target_db=-10,5", "--drops", 400
LOCAL_ONLY = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@pytest.fixture(autouse=True)
def _beside_a_scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(SCENARIO)
    Path("sites.csv").write_text("kind,x_m,y_m\nbs,0,0\nbs,2000,0\nbs,1000,1700\n")


@pytest.fixture
def start(tmp_path):
    """Starts a process in a folder of its own, which holds none of the sweep's files."""
    (elsewhere := tmp_path / "elsewhere").mkdir()
    with ExitStack() as stack:

        def started(words, cwd=elsewhere, **options):
            process = stack.enter_context(subprocess.Popen(words, cwd=cwd, **options))
            stack.callback(process.kill)
            return process

        yield started


class Cluster:
    def __init__(self, start):
        self._start, file = start, Path("scheduler.json").resolve()
        words = command("dask", "scheduler", "--port", 0, "--scheduler-file", file, *LOCAL_ONLY)
        self.scheduler, self.workers = start(words), []
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count, **options):
        words = command("dask", "worker", self.address, "--nthreads", 1, "--no-nanny", *LOCAL_ONLY)
        self.workers += [self._start(words, **options) for _ in range(count)]
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(len(self.workers), timeout=120)

    def sweep_under_way(self):
        words = command("cellbeam", *SWEEP, "--out", "t.csv", "--scheduler", self.address)
        sweep, table = self._start(words, cwd=".", stderr=subprocess.PIPE, text=True), Path("t.csv")
        wait_until(lambda: table.exists() and table.read_bytes().count(b"\n") > 20)
        return sweep


def assert_local_rows():
    assert cellbeam_here(*SWEEP, "--out", "local.csv").code == 0
    assert Path("t.csv").read_bytes() == Path("local.csv").read_bytes()


def test_a_workers_death_loses_nothing(start):
    (cluster := Cluster(start)).add_workers(2)
    sweep = cluster.sweep_under_way()
    cluster.workers[0].kill()
    assert Path("t.csv").read_bytes().count(b"\n") < 800
    assert sweep.communicate(timeout=200) and sweep.returncode == 0
    assert_local_rows()


def test_after_the_schedulers_death_the_sweep_can_go_on_here(start):
    (cluster := Cluster(start)).add_workers(1)
    sweep = cluster.sweep_under_way()
    cluster.scheduler.kill()
    assert "is gone; the same command goes on" in sweep.communicate(timeout=200)[1]
    assert sweep.returncode == 2
    assert "were there already" in cellbeam_here(*SWEEP, "--out", "t.csv").out
    assert_local_rows()


def test_a_worker_with_another_version_is_named(start, tmp_path):
    (info := tmp_path / "other" / "cellbeam-9.9.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: cellbeam\nVersion: 9.9\n")
    (cluster := Cluster(start)).add_workers(1, env=os.environ | {"PYTHONPATH": str(info.parent)})
    done = cellbeam_here(*SWEEP, "--out", "t.csv", "--scheduler", cluster.address)
    assert (done.code, "has Cellbeam 9.9, but this is" in done.err) == (2, True)
    assert not Path("t.csv").exists()


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr("testbed.runners.dask_workers.CONNECT_S", 0.5)
    with socket.socket() as held:  # bound, so that nobody else can listen there
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        done = cellbeam_here(*SWEEP, "--out", "t.csv", "--scheduler", address)
    assert (done.code, f"no Dask scheduler answers at {address}" in done.err) == (2, True)


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = cellbeam_here(*SWEEP, "--out", "t.csv", "--scheduler", "tcp://127.0.0.1:1")
    assert (done.code, "pip install 'cellbeam[dask]'" in done.err) == (2, True)


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "127.0.0.1", "tcp://127.0.0.1:x"])
def test_a_malformed_address_gives_one_line(address):
    done = cellbeam(*SWEEP, "--out", "t.csv", "--scheduler", address)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr


def test_a_file_of_methods_reaches_workers_that_cannot_see_it(start):
    Path("own.py").write_text(
        "import numpy as np\ndef flat(problem):\n    return np.ones((problem.user_count, 4))\n"
    )
    (cluster := Cluster(start)).add_workers(1)
    words = "sweep", "iid", "--objective", "sum-rate", "--drops", 3
    words += "--vary", "method=zf,own.py:flat"
    assert cellbeam_here(*words, "--out", "t.csv", "--scheduler", cluster.address).code == 0
    assert cellbeam_here(*words, "--out", "local.csv", "--workers", 1).code == 0
    assert Path("t.csv").read_text().count(",feasible,") == 6
    assert Path("t.csv").read_bytes() == Path("local.csv").read_bytes()
