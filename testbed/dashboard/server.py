"""Serves the page, its data and the metrics. Every route only reads."""

import json
import logging
import math
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import lru_cache
from pathlib import Path
from typing import Generic, TypeVar

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from protocol.addresses import is_numeric
from protocol.transport.driver import Driver
from testbed.dashboard import metrics
from testbed.dashboard.view import View
from testbed.runners.waiting import monitor_of

T = TypeVar("T")

_PAGE_FOLDER = Path(__file__).with_name("page")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_REST_PER_WORK = 19  # so each kind of answer takes at most 5 % of the monitor's time
_MIN_REST_S, _MAX_REST_S = 0.1, 10.0


class Rationed(Generic[T]):
    """An answer that is made on demand, and shared by all who ask until its cost is paid off."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make, self._due_s = make, -math.inf

    def __call__(self) -> T:
        if time.monotonic() >= self._due_s:
            started_s = time.thread_time()
            self._answer = self._make()
            rest_s = _REST_PER_WORK * (time.thread_time() - started_s)
            self._due_s = time.monotonic() + min(max(rest_s, _MIN_REST_S), _MAX_REST_S)
        return self._answer


@asynccontextmanager
async def dashboard(driver: Driver, port: socket.socket) -> AsyncIterator[View]:
    """Serve a running monitor on a listening socket, which is closed at the end."""
    view = View(monitor_of(driver))

    def observe() -> None:
        if view.monitor is not driver.node:
            view.show(monitor_of(driver))
        view.observe(time.monotonic())

    driver.after_tick.append(observe)
    async with serving(view, port, time.monotonic):
        yield view


@asynccontextmanager
async def serving(
    view: View, port: socket.socket, clock_s: Callable[[], float]
) -> AsyncIterator[None]:
    log = logging.getLogger(__name__)
    log.addFilter(_is_our_fault)
    app = _application(view, clock_s)
    runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=0.2)
    await runner.setup()
    try:
        await web.SockSite(runner, port).start()
        yield
    finally:
        await runner.cleanup()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A caller that does not speak HTTP is answered, and needs no traceback in the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _application(view: View, clock_s: Callable[[], float]) -> web.Application:
    encoded: dict[str, bytes] = {}

    def make_state() -> tuple[bytes, str]:
        """The page's verdict and map, both from one moment, so that they never disagree."""
        now_s = clock_s()
        picture = view.picture(now_s)
        if picture["revision"] not in encoded:
            encoded.clear()
            encoded[picture["revision"]] = _json(picture)
        return _json(view.pulse(now_s)), picture["revision"]

    current_state = Rationed(make_state)
    current_metrics = Rationed(lambda: metrics.exposition(view.monitor, clock_s()))

    async def state(request: web.Request) -> web.Response:
        pulse, revision = current_state()
        picture = b"null" if request.query.get("seen") == revision else encoded[revision]
        body = b'{"pulse":%b,"picture":%b}' % (pulse, picture)
        return web.Response(body=body, content_type="application/json")

    @lru_cache(maxsize=16)
    def current_traces(user: int, bs: int) -> Rationed[bytes]:
        return Rationed(lambda: _json(view.traces(user, bs)))

    async def traces(request: web.Request) -> web.Response:
        try:
            user, bs = int(request.query["user"]), int(request.query["bs"])
        except (KeyError, ValueError):
            raise web.HTTPBadRequest(text="Give user and bs as whole numbers.\n") from None
        return web.Response(body=current_traces(user, bs)(), content_type="application/json")

    async def scrape(_: web.Request) -> web.Response:
        return web.Response(body=current_metrics(), headers={"Content-Type": metrics.CONTENT_TYPE})

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Otherwise any web site could point its own name at this port and read the page. That
        # holds on 0.0.0.0 too, which is what a container's loopback-only port looks like.
        if not _names_this_machine(request.host):
            raise web.HTTPForbidden(text="Open this page as localhost, or by its IP address.\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    app = web.Application(middlewares=[guard])
    app.router.add_get("/state", state)
    app.router.add_get("/traces", traces)
    app.router.add_get("/metrics", scrape)
    for path in _PAGE_FOLDER.iterdir():
        if path.suffix in _TYPES:
            app.router.add_get(f"/{path.name.removesuffix('index.html')}", _file_handler(path))
    return app


def _file_handler(path: Path) -> Handler:
    body = path.read_bytes()

    async def handle(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=_TYPES[path.suffix], charset="utf-8")

    return handle


def _names_this_machine(host_header: str) -> bool:
    host = host_header.lower() if host_header.startswith("[") else host_header.lower().split(":")[0]
    # No web site has a name without a dot, while containers and hosts on a LAN often do.
    is_private_name = "." not in host or host.rsplit(".", 1)[1] in ("localhost", "local")
    return is_numeric(host) or is_private_name or host == socket.gethostname().lower()


def _json(value: object) -> bytes:
    return json.dumps(value, allow_nan=False, separators=(",", ":")).encode()
