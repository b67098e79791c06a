"""Four cells across network namespaces, under real tc-netem."""

import asyncio
import statistics
import time

import pytest
import pytest_asyncio

from cellbeam.loading import load_scenario
from testbed.containers.netem import Impairment
from tests.helpers.commands import assert_optimum
from tests.integration.lab import open_lab

pytestmark = [pytest.mark.testbed, pytest.mark.asyncio(loop_scope="module")]

PATIENCE_S = 180
PARTITION_S = 20


@pytest.fixture(scope="module")
def square():
    return load_scenario("square")


@pytest.fixture(scope="module")
def optimum_w(square):
    from tests.helpers.sdp import sdp_total_power_w

    return sdp_total_power_w(square.problem)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared_lab(square, tmp_path_factory):
    async with open_lab(square, tmp_path_factory.mktemp("lab")) as lab:
        yield lab


@pytest_asyncio.fixture(loop_scope="module")
async def lab(shared_lab):
    yield shared_lab
    await shared_lab.kill_all()
    await shared_lab.switch.clear()


async def impair_and_measure(lab, impairment):
    """A busy machine can only add delay, so the bounds from above are on the quickest pings."""
    await lab.switch.impair(impairment)
    rounds = [lab.ping("bs0", "bs1"), lab.ping("bs2", "bs3"), lab.ping("users0", "bs1", "air", 20)]
    *backhaul, air = await asyncio.gather(*rounds)
    least_ms = 2 * (impairment.delay_ms - impairment.jitter_ms)
    for pings in backhaul:
        print(f"{impairment}: median {statistics.median(pings.round_trips_ms)} ms", pings[1:])
        delayed_ms = [ms for ms in pings.round_trips_ms if ms >= least_ms]
        # A round trip escapes reordering twice with a chance of 81 %.
        assert len(delayed_ms) >= (0.6 if impairment.reorder else 1) * len(pings.round_trips_ms)
        assert min(delayed_ms) < 3 * impairment.delay_ms
    assert min(air.round_trips_ms) < impairment.delay_ms / 2
    assert air.lost_share == 0
    return backhaul


async def assert_reaches_the_optimum(lab, problem, optimum_w):
    before = await lab.switch.netem_bytes()
    await lab.start_nodes()
    report = await lab.verdict(PATIENCE_S)
    assert_optimum(problem, report, optimum_w)
    # Each BS needs its neighbours' matrices, and those must have come through netem.
    matrix_bytes = 8 * problem.antenna_count**2
    for old, new in zip(before, await lab.switch.netem_bytes(), strict=True):
        assert new - old > 12 * matrix_bytes


async def test_optimum_at_5_ms(lab, square, optimum_w):
    await impair_and_measure(lab, Impairment(delay_ms=5))
    await assert_reaches_the_optimum(lab, square.problem, optimum_w)


async def test_optimum_at_50_ms_with_jitter_and_loss(lab, square, optimum_w):
    for pings in await impair_and_measure(lab, Impairment(delay_ms=50, jitter_ms=10, loss=0.05)):
        assert min(pings.round_trips_ms) < 100 < max(pings.round_trips_ms)
        assert 0.02 < pings.lost_share < 0.25  # 9.75 % of round trips, give or take 2.1
    await assert_reaches_the_optimum(lab, square.problem, optimum_w)


async def test_optimum_at_200_ms_with_reordering(lab, square, optimum_w):
    for pings in await impair_and_measure(lab, Impairment(delay_ms=200, reorder=0.1)):
        assert pings.overtaken > 10
    await assert_reaches_the_optimum(lab, square.problem, optimum_w)


async def test_optimum_again_after_a_partition_in_which_a_bs_restarted(lab, square, optimum_w):
    await impair_and_measure(lab, Impairment(delay_ms=5))
    await assert_reaches_the_optimum(lab, square.problem, optimum_w)

    await lab.switch.impair(Impairment(loss=1))
    heal_s = time.monotonic() + PARTITION_S
    assert (await lab.ping_once_more("bs0", "bs1", count=20)).lost_share == 1
    await lab.kill("bs1")
    await lab.start("bs1")
    cut_off = await lab.verdict(PARTITION_S - 5)
    assert cut_off["status"] != "optimal"
    await asyncio.sleep(heal_s - time.monotonic())

    await lab.switch.impair(Impairment(delay_ms=5))
    assert_optimum(square.problem, await lab.verdict(PATIENCE_S), optimum_w)


async def test_the_switch_for_kernels_with_netem_carries_the_backhaul(tmp_path):
    """Its wiring, which the tests above pass by on a kernel without netem."""
    async with open_lab(load_scenario("pair"), tmp_path, in_guest=False) as lab:
        await lab.switch.clear()
        assert (await lab.ping("bs0", "bs1", count=10)).lost_share == 0
