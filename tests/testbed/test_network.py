"""`testbed.Network` on loopback, `testbed.simulate`, and the pytest plugin."""

import asyncio
import io
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

import testbed
from cellbeam import InputError, Result, load, solve
from protocol.runtime.process import run_on_uvloop
from testbed.lab.processes import lines_of
from tests.helpers.commands import assert_optimum, cellbeam_json

PAIR = load("pair")


def assert_at(result, problem):
    assert_optimum(problem, result.as_json(), solve(problem).total_power_w)


def with_target(problem, user, target_db):
    targets_db = problem.sinr_target_db.copy()
    targets_db[user] = target_db
    return problem.with_targets(targets_db)


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.02)


async def test_simulate_works_inside_a_running_loop_and_agrees_with_the_command():
    result = testbed.simulate(PAIR, delay_ms=20, loss=0.1, seed=3)
    assert isinstance(result, Result)
    assert result.as_json() == cellbeam_json(
        *["simulate", "pair", "--delay-ms", "20", "--loss", ".1", "--seed", "3"]
    )
    history = result.history
    assert history.duals.shape == (4, len(history.time_s))
    assert history.total_power_w[-1] == pytest.approx(result.total_power_w)
    assert 0.02 < history.time_s[-1] <= result.elapsed_s
    assert (history.lower_bound_w <= solve(PAIR).total_power_w * (1 + 1e-8)).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"delay": 20}, "did you mean delay_ms"),
        ({"loss": 5}, "loss: must be at most 1"),
        ({"objective": "max-min"}, "cap"),
        ({"seed": -1}, "seed"),
        ({"timeout_s": float("nan")}, "timeout_s"),
    ],
)
def test_simulate_names_a_bad_argument(arguments, cause):
    with pytest.raises(InputError, match=cause):
        testbed.simulate("pair", **arguments)


@pytest.mark.parametrize("blind", [False, True])
async def test_a_verdict_is_newer_than_the_last_change(blind, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    descriptors = psutil.Process().num_fds()
    async with testbed.Network(PAIR, delay_ms=20, blind=blind) as network:
        assert_at(await network.verdict(), problem := PAIR)
        assert not list(tmp_path.iterdir())
        for user, target_db in [(0, -3), (3, 1), (0, -20)]:
            await network.set_target(user, target_db)
            assert_at(
                result := await network.verdict(), problem := with_target(problem, user, target_db)
            )
            assert result.elapsed_s > 0.02
        for name in ("bs1", "users0"):
            before = network.pids[name]
            await network.kill(name)
            await network.start(name)
            assert network.pids[name] != before
            assert_at(await network.verdict(), problem)
        pids = network.pids.values()
    assert not any(map(psutil.pid_exists, pids))
    assert not list(tmp_path.iterdir())
    assert psutil.Process().num_fds() <= descriptors


async def test_a_time_out_says_why_and_a_paused_node_takes_its_changes_on_waking():
    async with testbed.Network("pair") as network:
        await network.verdict()
        await network.pause("users1")
        await network.set_target(3, -2)
        with pytest.raises(
            TimeoutError, match=r"users1 is silent[\s\S]*users1 \(paused\) info"
        ) as no:
            await network.verdict(timeout_s=2)
        assert no.value.result.status == "not_converged"
        await network.start("users1")
        assert_at(await network.verdict(), with_target(PAIR, 3, -2))


async def test_one_link_is_slowed_alone_and_a_cut_outlasts_a_restart():
    async with testbed.Network("square") as network:
        await network.impair("bs0", "bs2", delay_ms=150)
        await until(lambda: network.round_trips_s.get(("bs0", "bs2"), 0) > 0.299)
        await until(lambda: network.round_trips_s.get(("bs0", "bs1"), 1) < 0.15)
        await network.cut("bs1")
        await network.kill("bs1")
        await network.start("bs1")
        with pytest.raises(testbed.NoVerdictError):
            await network.verdict(timeout_s=3)
        assert not [pair for pair in network.round_trips_s if "bs1" in pair]
        await network.heal()
        assert_at(await network.verdict(), load("square"))
        assert network.round_trips_s["bs2", "bs0"] > 0.299


async def test_a_user_node_that_is_stopped_says_goodbye():
    async with testbed.Network("pair", forget_s=1000) as network:
        await network.verdict()
        await network.stop("users1")
        result = await network.verdict(of_the_rest=True)
        assert (result.remaining_status, result.admitted.tolist()) == ("optimal", [1, 1, 0, 0])
        assert result.total_power_w == pytest.approx(
            solve(PAIR.with_users([0, 1])).total_power_w, 1e-4
        )
        await network.start("users1")
        assert_at(await network.verdict(), PAIR)


async def test_misuse_and_a_death_are_named():
    with pytest.raises(RuntimeError, match="async with"):
        await testbed.Network("pair").verdict()
    async with testbed.Network("pair") as network:
        for call, cause in [
            (network.kill("bs9"), "no node 'bs9'"),
            (network.start("bs0"), "running already"),
            (network.cut("users0"), "joins bs0, bs1"),
            (network.impair(loss=2), "at most 1"),
            (network.impair(delay_ms=1, reorder=0.1), "netem"),
            (network.set_target(4, 0), "no user 4"),
            (network.set_target(0, float("inf")), "finite"),
        ]:
            with pytest.raises(InputError, match=cause):
                await call
        os.kill(network.pids["bs0"], signal.SIGKILL)
        await until(lambda: "bs0" not in network.pids)
        with pytest.raises(RuntimeError, match=r"bs0 .* was killed by SIGKILL"):
            await network.verdict()


async def test_netem_is_never_swapped_for_loopback(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(testbed.NetemUnavailableError, match="needs root"):
        async with testbed.Network("pair", backend="netem"):
            pytest.fail("it started")


@pytest.mark.parametrize(
    ("flags", "summary"), [([], "1 skipped"), (["--cellbeam-require-netem"], "1 failed")]
)
def test_the_plugin_loads_nothing_until_used_and_says_why_it_skips(tmp_path, flags, summary):
    (tmp_path / "test_theirs.py").write_text(
        "import os, sys\n"
        "assert not {'cellbeam', 'testbed', 'numpy', 'zmq'} & sys.modules.keys()\n"
        "os.geteuid = lambda: 1000\n"
        "def test_it(cellbeam_network): cellbeam_network('pair', backend='netem')\n"
    )
    command = [sys.executable, "-m", "pytest", "-ra", "-p", "no:hypothesispytest", *flags]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert summary in done.stdout
    assert "netem needs root" in done.stdout


@pytest.mark.parametrize("name", ["cellbeam", "pytest_cellbeam"])
@pytest.mark.parametrize(
    ("flag", "no_autoload", "summary"),
    [("-p{}", "", "1 passed in"), ("-p{}", "1", "1 passed in"), ("-pno:{}", "", "1 error in")],
)
def test_the_plugin_answers_to_both_names(tmp_path, name, flag, no_autoload, summary):
    (tmp_path / "test_theirs.py").write_text("def test_it(cellbeam_network): pass\n")
    command = [sys.executable, "-m", "pytest", "-pno:hypothesispytest", flag.format(name)]
    env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": no_autoload}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert summary in done.stdout, done.stdout + done.stderr


def test_a_nodes_pipe_is_closed_only_once_on_uvloop():
    """A second close would hit whatever another thread had opened meanwhile."""
    was_open = []

    class Pipe(io.FileIO):
        def close(self):
            if not self.closed:
                was_open.append(Path(f"/dev/fd/{self.fileno()}").exists())
            super().close()

    async def read_all():
        reading, writing = os.pipe()
        os.write(writing, b"one\ntwo\n")
        os.close(writing)
        return [line async for line in lines_of(Pipe(reading))]

    assert run_on_uvloop(read_all()) == [b"one\n", b"two\n"]
    assert was_open == [True]
