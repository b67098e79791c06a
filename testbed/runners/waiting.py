"""Waits, in real time, for the monitor to reach a state."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from protocol.transport.driver import Driver
from testbed.judging.monitor import Monitor
from testbed.judging.outcome import Outcome


def monitor_of(driver: Driver) -> Monitor:
    """The present one: it is replaced when its files change."""
    assert isinstance(driver.node, Monitor)
    return driver.node


async def wait_for(
    driver: Driver,
    is_reached: Callable[[], bool],
    timeout_s: float | None,
    *interruptions: asyncio.Future[Any],
) -> bool:
    """Asks `is_reached` after each tick. Returns False on a time-out or an interruption."""
    reached: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def look() -> None:
        if not reached.done() and is_reached():
            reached.set_result(None)

    driver.after_tick.append(look)
    try:
        look()
        ends = [reached, driver.failed, *interruptions]
        await asyncio.wait(ends, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
    finally:
        driver.after_tick.remove(look)
    if driver.failed.done():
        raise RuntimeError("the monitor failed") from driver.failed.exception()
    return reached.done()


async def wait_for_outcome(
    driver: Driver,
    is_final: Callable[[Monitor], bool],
    timeout_s: float | None,
    *interruptions: asyncio.Future[Any],
) -> Outcome:
    """The first state that `is_final` accepts, or else the last one."""
    outcomes = []

    def keep_if_final() -> bool:
        # At once, since the network moves on before the waiter wakes.
        if is_final(monitor := monitor_of(driver)):
            outcomes.append(Outcome.of_monitor(monitor, time.monotonic()))
        return bool(outcomes)

    if await wait_for(driver, keep_if_final, timeout_s, *interruptions):
        return outcomes[0]
    monitor = monitor_of(driver)
    monitor.assess(time.monotonic())
    return Outcome.of_monitor(monitor, time.monotonic())
