"""`cellbeam run`, with real processes."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from cellbeam import load, solve
from tests.helpers.commands import assert_optimum, cellbeam, cellbeam_json, command, wait_until
from tests.helpers.reference import case

FEASIBLE_CASES = [
    "paper-square",
    "hex7-0db",
    "hex7-10db",
    "hex19",
    "rank-one",
    "uncorrelated",
    "uneven",
    "wide-range",
    "near-limit",
    "five-links",
    "nist-lobby",
    "nist-open-area",
]
IMPAIRED = ("--delay-ms", 50, "--jitter-ms", 20, "--loss", 0.3)
PAPER = ("--algorithm", "paper")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        *((name, ()) for name in FEASIBLE_CASES),
        ("paper-square", PAPER),
        ("hex7-0db", PAPER),
        ("hex7-0db", IMPAIRED),
        ("hex7-0db", PAPER + IMPAIRED),
    ],
)
def test_reference_case_reaches_its_optimum(name, flags):
    path, expected = case(name)
    assert_optimum(load(path), cellbeam_json("run", path, *flags), expected["total_power_w"])


@pytest.mark.parametrize("flags", [IMPAIRED, PAPER])
def test_builtin_network_reaches_its_optimum(flags):
    report = cellbeam_json("run", "square", *flags)
    assert_optimum(load("square"), report, solve(load("square")).total_power_w)
    assert report["backhaul"]["messages"] >= 12


def test_nodes_ignore_modules_in_the_working_directory(tmp_path):
    for name in ("protocol", "bsnode", "testbed"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    done = cellbeam("run", "pair", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1].startswith("optimal: total power")


def test_time_out_reports_the_last_state():
    report = cellbeam_json("run", "square", "--loss", 1, "--timeout", 1, exit_code=4)
    assert report["status"] == "not_converged"
    assert report["total_power_w"] > 0


@contextmanager
def running_pair(tmp_path, *flags):
    launcher = subprocess.Popen(
        command("cellbeam", "run", "pair", "--json", *flags),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    )
    try:
        parent = psutil.Process(launcher.pid)
        yield launcher, wait_until(lambda: len(found := parent.children()) == 4 and found)
    finally:
        launcher.kill()
        launcher.communicate()


def assert_all_end(nodes):
    def is_alive(node):
        try:
            return node.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_until(lambda: not any(map(is_alive, nodes)))


def test_success_leaves_nothing_behind(tmp_path):
    with running_pair(tmp_path) as (launcher, nodes):
        assert launcher.wait(60) == 0
        assert not any(node.is_running() for node in nodes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_keep_running_stays_up_until_a_signal(tmp_path, number):
    with running_pair(tmp_path, "--keep-running") as (launcher, nodes):
        assert '"status": "optimal"' in launcher.stdout.readline()
        assert {node.cmdline()[3] for node in nodes} == {"bsnode", "usernode"}
        launcher.send_signal(number)
        assert launcher.wait(60) == (-9 if number == signal.SIGKILL else 0)
        assert_all_end(nodes)
        assert "Traceback" not in launcher.stderr.read()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_signal_during_start_up_leaves_no_process(tmp_path, number, code):
    with running_pair(tmp_path, "--loss", "1") as (launcher, nodes):
        launcher.send_signal(number)
        assert launcher.wait(60) == code
        assert_all_end(nodes)


def test_a_suspended_node_does_not_outlive_the_launcher(tmp_path):
    with running_pair(tmp_path, "--keep-running") as (launcher, nodes):
        launcher.stdout.readline()
        nodes[0].suspend()
        wait_until(lambda: nodes[0].status() == psutil.STATUS_STOPPED)
        launcher.kill()
        assert_all_end(nodes)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere only an orphaned group is woken")
def test_a_suspended_node_ends_with_its_launcher_though_its_group_is_not_orphaned():
    node = "import signal; from protocol.runtime.lifeline import *; follow_launcher()\n"
    node += "signal.raise_signal(signal.SIGSTOP); signal.pause()"
    spawn = "import subprocess, sys; subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE).wait()"
    with subprocess.Popen([sys.executable, "-c", spawn, sys.executable, "-c", node]) as launcher:
        try:
            (child,) = wait_until(psutil.Process(launcher.pid).children)
            wait_until(lambda: child.status() == psutil.STATUS_STOPPED)
        finally:
            launcher.kill()
    assert_all_end([child])


def test_a_node_whose_loop_is_stuck_ends_with_its_input():
    stuck = "from protocol.runtime.lifeline import *; follow_launcher()\nwhile True: pass"
    assert subprocess.run([sys.executable, "-c", stuck], input=b"\n", timeout=60).returncode == 0


def test_a_dead_node_is_named(tmp_path):
    with running_pair(tmp_path, "--keep-running") as (launcher, nodes):
        launcher.stdout.readline()
        victim = next(node for node in nodes if "bs1" in node.cmdline()[4].split("/"))
        victim.kill()
        assert launcher.wait(60) == 1
        assert f"bs1 (process {victim.pid}) was killed by SIGKILL" in launcher.stderr.read()
        assert_all_end(nodes)
