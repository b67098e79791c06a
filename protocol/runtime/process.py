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
from protocol.node import Node, Notice
from protocol.peers import Role
from protocol.runtime import health
from protocol.runtime.config import NodeFile, read_node_file, read_secret_key
from protocol.runtime.handle import Handle
from protocol.runtime.keys import key_is_exposed, require_keys_beyond_loopback
from protocol.runtime.logs import Log
from protocol.runtime.radio_keeper import RadioKeeper, RadioSetup
from protocol.runtime.reloading import Reloader
from protocol.runtime.trace import descriptor_tap
from protocol.transport.driver import Driver
from protocol.wire.orders import Impair

T = TypeVar("T")


class Builder(NamedTuple):
    role: Role
    build: Callable[[NodeFile, Path, int], Node]  # from the file, its path and a seed
    # For a node whose file has a [radio] table.
    build_for_radio: Callable[[NodeFile, Path, int], Node]
    make_handle: Callable[[Driver], Handle]

    def node(self, file: NodeFile, path: Path, seed: int) -> Node:
        return (self.build if file.radio is None else self.build_for_radio)(file, path, seed)


def run_on_uvloop(main: Coroutine[Any, Any, T]) -> T:
    """Runs `main` on uvloop, or on plain asyncio where that is not installed."""
    if sys.platform == "win32":
        main.close()
        raise InputError("nodes do not run on Windows; use WSL, Docker or cellbeam simulate")
    allow_many_descriptors()
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    result: T = uvloop.run(main)
    return result


def allow_many_descriptors() -> None:
    """Each peer takes about five."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        now, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= now < 2**16:
            resource.setrlimit(resource.RLIMIT_NOFILE, (most if 0 < most < 2**16 else 2**16, most))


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
    """Runs a node until it is stopped. Under a launcher, events wait for `told_to_start`."""
    path = options.node_file
    file = read_node_file(path, builder.role)
    if not options.insecure:
        require_keys_beyond_loopback(file, path)
    node = builder.node(file, path, secrets.randbits(64))
    log = Log(file.name, as_json=options.log_format == "json")
    tap = None if options.trace_descriptor is None else descriptor_tap(options.trace_descriptor)
    secret_key, port = read_secret_key(file, path), options.port_descriptor
    driver = Driver(node, file.listen, secret_key, log, port, tap, file.operators)
    if options.impair is not None:
        driver.impairments.change(Impair.model_validate_json(options.impair))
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

    stopped, path = stop_on_signals(), options.node_file
    async with driver:
        if told_to_start is not None:  # its files are about to vanish, and its launcher has its log
            asyncio.wrap_future(told_to_start).add_done_callback(start_scenario)
            await stay_up(driver, file, stopped, path, None, log)
        else:
            start_scenario(None)
            radio = RadioKeeper(path.parent.absolute(), lambda: builder.make_handle(driver))
            radio.failed.add_done_callback(lambda _: _resolve(stopped, 0))
            reloader = Reloader(
                driver, file, path, builder.node, log, insecure=options.insecure, radio=radio
            )
            try:
                await radio.change(RadioSetup.of(file, read_secret_key(file, path)), lambda: None)
                reloader.follow_signal()
                health_path = options.health_file or health.default_health_path(path)
                await stay_up(driver, file, stopped, path, health_path, log, reloader)
            finally:
                await reloader.stop()
                await radio.stop()
            if not driver.failed.done() and radio.failed.done():
                raise radio.failed.result()
        if driver.failed.done():
            raise RuntimeError("the node failed") from driver.failed.exception()


async def stay_up(
    driver: Driver,
    file: NodeFile,
    stopped: asyncio.Future[Any],
    node_path: Path,
    health_path: Path | None,
    log: Callable[[Notice], None],
    reloader: Reloader | None = None,
) -> None:
    """Record the node's health and say what it lacks, until it is stopped or fails."""

    def reloads() -> tuple[int, str | None] | None:
        return None if reloader is None else (reloader.count, reloader.refusal)

    if health_path is not None:
        with naming(health_path):
            health.write_health(health_path, {}, {}, reloads=reloads())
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
        if health_path is None:
            continue
        node = driver.node
        state = driver.waiting_for(), dict(node.dropped), node.twins, illness, reloads()
        try:
            # A twin writes its own process number to the same file.
            if recorded == (state, health_path.exists() and health_path.stat().st_mtime_ns):
                os.utime(health_path)  # far cheaper than writing
            else:
                health.write_health(health_path, *state)
            recorded = state, health_path.stat().st_mtime_ns
        except OSError:  # a full disk or a cleaned folder must not stop the node
            recorded = None
    await driver.say_goodbye()
    if health_path is not None:
        with suppress(OSError):
            health_path.unlink()
    log(Notice("info", "stopped", "stopped"))


def _resolve(future: asyncio.Future[int], number: int) -> None:
    if not future.done():
        future.set_result(number)
