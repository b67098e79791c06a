"""A node inside the caller's own asyncio program."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from os import PathLike
from pathlib import Path
from typing import TypeVar

from cellbeam.errors import printable
from cellbeam.files.validation import naming
from protocol.node import Node, Notice
from protocol.peers import Role
from protocol.runtime import health
from protocol.runtime.config import NodeFile, read_node_file, read_secret_key
from protocol.runtime.handle import Handle
from protocol.runtime.keys import require_keys_beyond_loopback
from protocol.runtime.process import stay_up
from protocol.transport.driver import Driver

H = TypeVar("H", bound=Handle)


@asynccontextmanager
async def open_node(
    node_file: str | PathLike[str],
    role: Role,
    build: Callable[[NodeFile, Path, int], Node],
    make_handle: Callable[[Driver], H],
    insecure: bool,
) -> AsyncIterator[H]:
    """Runs a node in the caller's loop, as its radio. It takes no signals, and uses `logging`."""
    path = Path(node_file)
    file = read_node_file(path, role)
    if not insecure:
        require_keys_beyond_loopback(file, path)
    logger = logging.getLogger(f"cellbeam.{file.name}")

    def log(notice: Notice) -> None:
        level = logging.WARNING if notice.level == "warning" else logging.INFO
        logger.log(level, "%s: %s", file.name, printable(notice.text))

    node = build(file, path, secrets.randbits(64))
    node.start_scenario(time.monotonic())
    health_path = health.default_health_path(path)
    driver = Driver(node, file.listen, read_secret_key(file, path), log, operators=file.operators)
    with naming(path):
        await driver.__aenter__()
    stopped: asyncio.Future[None] = asyncio.get_running_loop().create_future()
    upkeep = asyncio.create_task(stay_up(driver, file, stopped, path, health_path, log))
    handle = make_handle(driver)
    try:
        yield handle
        handle._require_running()
    finally:
        handle._close()
        stopped.set_result(None)
        try:
            await upkeep
        finally:
            await driver.__aexit__()
