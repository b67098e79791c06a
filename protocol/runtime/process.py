"""A node as a process: its start, its signals, its health and its end."""

import argparse
import asyncio
import gc
import os
import secrets
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from protocol.addresses import is_loopback, split_address
from protocol.node import Node, Notice
from protocol.peers import Role
from protocol.runtime import health
from protocol.runtime.config import NodeFile, read_node_file, read_secret_key
from protocol.runtime.handle import Handle
from protocol.runtime.keys import key_is_exposed
from protocol.runtime.logs import Log
from protocol.runtime.radio_class import run_radio_class
from protocol.runtime.trace import descriptor_tap
from protocol.transport.driver import Driver

T = TypeVar("T")
_RADIO_GRACE_S = 5.0  # for its own clean-up


class Builder(NamedTuple):
    role: Role
    build: Callable[[NodeFile, Path, int], Node]  # from the file, its path and a seed
    # For a node whose file has a [radio] table.
    build_for_radio: Callable[[NodeFile, Path, int], Node]
    make_handle: Callable[[Driver], Handle]


def run_on_uvloop(main: Coroutine[Any, Any, T]) -> T:
    """On plain asyncio where uvloop is not installed. Windows lacks more than that."""
    if sys.platform == "win32":
        main.close()
        raise InputError("nodes do not run on Windows; use WSL, Docker or cellbeam simulate")
    with suppress(ImportError, ValueError, OSError):  # each peer takes about five descriptors
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most if 0 < most < 2**16 else 2**16, most))
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    result: T = uvloop.run(main)
    return result


def require_keys_beyond_loopback(file: NodeFile, path: Path) -> None:
    if file.secret_key_file is not None:
        return
    addresses = {"listen": file.listen}
    for index, peer in enumerate(file.peer):
        addresses[f"peer[{index}].address"] = peer.address if file.dials(peer) else None
    for key, address in addresses.items():
        if address and not is_loopback(split_address(address)[0]):
            with naming(path):
                raise InputError(
                    f"{key}: {address} is beyond loopback and there are no keys, so anyone "
                    "could steer this node; deploy with keys, or give --insecure"
                )


def stop_on_signals() -> asyncio.Future[int]:
    """A future that gets the number of the first SIGTERM or SIGINT."""
    loop = asyncio.get_running_loop()
    stopped: asyncio.Future[int] = loop.create_future()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, _resolve, stopped, number)
    return stopped


def run_node(
    builder: Builder, options: argparse.Namespace, told_to_start: Future[None] | None
) -> None:
    """Under a launcher the scenario waits for `told_to_start`. Otherwise it starts at once."""
    path = options.node_file
    file = read_node_file(path, builder.role)
    if not options.insecure:
        require_keys_beyond_loopback(file, path)
    build = builder.build if file.radio is None else builder.build_for_radio
    node = build(file, path, secrets.randbits(64))
    log = Log(file.name, as_json=options.log_format == "json")
    tap = None if options.trace_descriptor is None else descriptor_tap(options.trace_descriptor)
    driver = Driver(
        node, file.listen, read_secret_key(file, path), log, options.port_descriptor, tap
    )
    gc.freeze()  # start-up objects live for ever, so collections need not walk them
    with naming(path):
        run_on_uvloop(_serve(driver, builder, file, options, log, told_to_start))


async def _serve(
    driver: Driver,
    builder: Builder,
    file: NodeFile,
    options: argparse.Namespace,
    log: Log,
    told_to_start: Future[None] | None,
) -> None:
    def start_scenario(_: object) -> None:
        driver.node.start_scenario(time.monotonic())
        driver.wake()

    stopped = stop_on_signals()
    async with driver:
        if told_to_start is not None:
            asyncio.wrap_future(told_to_start).add_done_callback(start_scenario)
            ends: list[asyncio.Future[Any]] = [stopped, driver.failed]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        else:
            start_scenario(None)
            radio = asyncio.create_task(_run_radio(driver, builder, file, options.node_file))
            radio.add_done_callback(lambda _: _resolve(stopped, 0) if _has_failed(radio) else None)
            await stay_up(driver, file, stopped, options.node_file, options.health_file, log)
            radio.cancel()
            await asyncio.wait([radio], timeout=_RADIO_GRACE_S)
            if not driver.failed.done() and _has_failed(radio):
                radio.result()
        if driver.failed.done():
            raise RuntimeError("the node failed") from driver.failed.exception()


async def _run_radio(driver: Driver, builder: Builder, file: NodeFile, path: Path) -> None:
    if (radio := file.radio) is None:
        return
    handle, folder = builder.make_handle(driver), path.parent.absolute()
    if radio.class_name is not None:
        await run_radio_class(radio.class_name, radio.options or {}, folder, handle)
    elif radio.socket is not None:
        from protocol.runtime.radio_socket import serve_radio_socket

        secret_key = read_secret_key(file, path)
        keys = (secret_key, radio.public_key) if secret_key and radio.public_key else None
        await serve_radio_socket(radio.socket, keys, folder, handle)


def _has_failed(task: asyncio.Task[None]) -> bool:
    return task.done() and not task.cancelled() and task.exception() is not None


async def stay_up(
    driver: Driver,
    file: NodeFile,
    stopped: asyncio.Future[Any],
    node_path: Path,
    health_path: Path | None,
    log: Callable[[Notice], None],
) -> None:
    """Record the node's health and say what it lacks, until it is stopped or fails."""
    health_path = health_path or health.default_health_path(node_path)
    with naming(health_path):
        health.write_health(health_path, {}, {})
    place = f", listening on {file.listen}" if file.listen else ""
    keys = "with keys" if file.secret_key_file else "without keys"
    log(Notice("info", "started", f"started{place}, {keys}"))
    if key_is_exposed(file, node_path):
        text = f"every account on this host can read {file.secret_key_file}; chmod 600 it"
        log(Notice("warning", "exposed_key", text))
    ends = [stopped, driver.failed]
    recorded = last_illness = None
    while True:
        await asyncio.wait(ends, timeout=health.PERIOD_S, return_when=asyncio.FIRST_COMPLETED)
        if any(end.done() for end in ends):
            break
        driver.log_waiting()
        if (illness := driver.node.illness) != last_illness:
            log(Notice("warning" if illness else "info", "radio", illness or "its radio is back"))
        last_illness = illness
        state = driver.waiting_for(), dict(driver.node.dropped), driver.node.twins, illness
        try:
            # A twin writes its own process number to the same file.
            if recorded == (state, health_path.exists() and health_path.stat().st_mtime_ns):
                os.utime(health_path)  # far cheaper than writing
            else:
                health.write_health(health_path, *state)
            recorded = state, health_path.stat().st_mtime_ns
        except OSError:  # a full disk or a cleaned folder must not stop the node
            recorded = None
    with suppress(OSError):
        health_path.unlink()
    log(Notice("info", "stopped", "stopped"))


def _resolve(future: asyncio.Future[int], number: int) -> None:
    if not future.done():
        future.set_result(number)
