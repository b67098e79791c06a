"""Four cells across network namespaces, under real tc-netem."""

import asyncio
import re
import statistics
import subprocess
import sys
import venv

import psutil
import pytest

from cellbeam import load
from testbed import NoVerdictError
from testbed.lab import machine
from tests.helpers.commands import assert_optimum, wait_until
from tests.integration import tools
from tests.integration.pings import ping

pytestmark = pytest.mark.testbed

PATIENCE_S = 180
PARTITION_S = 20


async def measure(network, delay_ms, jitter_ms=0, reorder=0):
    """A busy machine can only add delay, so the bounds from above are on the quickest pings."""
    *backhaul, air = await asyncio.gather(
        ping(network, "bs0", "bs1"),
        ping(network, "bs2", "bs3"),
        ping(network, "users0", "bs1", "air", 20),
    )
    for pings in backhaul:
        print(f"{delay_ms} ms: median {statistics.median(pings.round_trips_ms)} ms", pings[1:])
        delayed_ms = [ms for ms in pings.round_trips_ms if ms >= 2 * (delay_ms - jitter_ms)]
        # A round trip escapes reordering twice with a chance of 81 %.
        assert len(delayed_ms) >= (0.6 if reorder else 1) * len(pings.round_trips_ms)
        assert min(delayed_ms) < 3 * delay_ms
    assert min(air.round_trips_ms) < delay_ms / 2
    assert air.lost_share == 0
    return backhaul


async def assert_at_the_optimum(network, problem):
    from tests.helpers.sdp import sdp_total_power_w

    result = await network.verdict(PATIENCE_S)
    assert_optimum(problem, result.as_json(), await asyncio.to_thread(sdp_total_power_w, problem))


async def assert_reaches_the_optimum_from_nothing(network):
    switch, problem = network._launcher.wiring.switch, load("square")
    for name in network.nodes:
        await network.kill(name)
    before = await switch.netem_bytes()
    await asyncio.gather(*map(network.start, network.nodes))
    await assert_at_the_optimum(network, problem)
    # Each BS needs its neighbours' matrices, and those must have come through netem.
    for name, passed in (await switch.netem_bytes()).items():
        assert passed - before[name] > 12 * 8 * problem.antenna_count**2


async def test_optimum_under_delay_jitter_loss_and_reordering(cellbeam_network):
    async with cellbeam_network("square", backend="netem", delay_ms=5) as network:
        await measure(network, 5)
        await assert_reaches_the_optimum_from_nothing(network)

        await network.impair(delay_ms=200, reorder=0.1)
        for pings in await measure(network, 200, reorder=0.1):
            assert pings.overtaken > 10
        await assert_reaches_the_optimum_from_nothing(network)

        await network.impair(delay_ms=50, jitter_ms=10, loss=0.05, reorder=0)
        for pings in await measure(network, 50, jitter_ms=10):
            assert min(pings.round_trips_ms) < 100 < max(pings.round_trips_ms)
            assert 0.02 < pings.lost_share < 0.25  # 9.75 % of round trips, give or take 2.1
        await assert_reaches_the_optimum_from_nothing(network)


async def test_one_link_is_cut_or_slowed_alone_and_a_partition_heals(cellbeam_network):
    async with cellbeam_network("square", backend="netem", delay_ms=5) as network:
        await network.cut("bs0", "bs1")
        await network.impair("bs0", "bs2", delay_ms=100)
        cut, slowed, plain = await asyncio.gather(
            *(ping(network, "bs0", other, count=20) for other in ("bs1", "bs2", "bs3"))
        )
        assert (cut.lost_share, slowed.lost_share, plain.lost_share) == (1, 0, 0)
        assert 10 <= min(plain.round_trips_ms) < 200 <= min(slowed.round_trips_ms)

        await network.cut()
        await network.kill("bs1")
        await network.start("bs1")
        with pytest.raises(NoVerdictError, match="waiting for bs"):
            await network.verdict(PARTITION_S)
        await network.heal()
        await assert_at_the_optimum(network, load("square"))


async def test_the_switch_for_kernels_with_netem_carries_the_backhaul(
    cellbeam_network, monkeypatch
):
    """Its wiring, which the tests above pass by on a kernel without netem."""
    network = cellbeam_network("pair", backend="netem")
    if not machine.kernel_has_netem():
        monkeypatch.setattr(machine, "require_netem", lambda _: None)
        monkeypatch.setattr("testbed.lab.switch.Switch.shape", lambda *_: asyncio.sleep(0))
    async with network:
        assert (await ping(network, "bs0", "bs1", count=10)).lost_share == 0
        assert (await network.verdict(PATIENCE_S)).status == "optimal"


def test_kill_9_leaves_no_process_and_no_named_namespace(cellbeam_network):
    cellbeam_network("pair", backend="netem")
    program = (
        "import asyncio, testbed\n"
        "async def main():\n"
        "    async with testbed.Network('pair', backend='netem'):\n"
        "        print(flush=True)\n"
        "        await asyncio.sleep(600)\n"
        "asyncio.run(main())"
    )
    before = tools.run("ip", "netns", "list")
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as caller:
        assert caller.stdout.readline()
        children = psutil.Process(caller.pid).children(recursive=True)
        caller.kill()
    assert len(children) == 5  # with the switch

    def has_ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, children)))
    assert tools.run("ip", "netns", "list") == before


def test_the_documented_test_passes_with_only_the_wheel(cellbeam_network, tmp_path):
    cellbeam_network("pair", backend="netem")
    page = (tools.ROOT / "docs" / "lab.md").read_text(encoding="utf-8")
    (tmp_path / "test_mine.py").write_text(
        re.search(r"```python\n(import pytest.*?)```", page, re.S)[1]
    )
    tools.run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, tools.ROOT)
    venv.create(tmp_path / "env", with_pip=True)
    python, (wheel,) = tmp_path / "env" / "bin" / "python", tmp_path.glob("*.whl")
    tools.run(python, "-m", "pip", "install", "--no-compile", wheel, "pytest", "pytest-asyncio")
    summary = tools.run(python, "-m", "pytest", "test_mine.py", cwd=tmp_path)
    assert " 1 passed in " in summary
