"""The port on which the dashboard is served."""

import socket
from contextlib import suppress

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import naming
from protocol.addresses import join_address, require_host, split_address
from protocol.transport.listener import open_port

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8400


def open_dashboard_port(address: str | None, reserved: range = range(0)) -> socket.socket:
    """An address that was asked for must be free. The default gives way to any free port.

    `reserved` holds ports that nodes may need, though they may not have started yet.
    """
    if address is not None:
        with naming("--dashboard-address"):
            return open_port(*_host_and_port(address))
    if DEFAULT_PORT not in reserved:
        with suppress(InputError):
            return open_port(DEFAULT_HOST, DEFAULT_PORT)
    return open_port(DEFAULT_HOST, 0)


def page_url(port: socket.socket) -> str:
    return f"http://{join_address(*port.getsockname()[:2])}/"


def _host_and_port(address: str) -> tuple[str, int]:
    try:
        if address.endswith(":0"):  # any free port
            return require_host(address.removesuffix(":0")), 0
        return split_address(address)
    except ValueError as error:
        raise InputError(printable(str(error))) from None
