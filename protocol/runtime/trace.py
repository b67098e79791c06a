"""Frames as JSON Lines. docs/protocol.md gives the format."""

import base64
import json
import os
import re
import time
from collections.abc import Callable
from pathlib import Path

import msgpack

from cellbeam.errors import InputError
from cellbeam.files.validation import naming

FORMAT_VERSION = 1


def open_trace(path: Path) -> int:
    """An empty file to append to. Only an earlier trace is ever written over."""
    with naming(path):
        if path.is_file():
            with path.open("rb") as old:
                start = old.read(64)
            if start and not re.match(rb'\{"format_version": \d+, "time_s"', start):
                raise InputError("holds something other than a trace; choose another name")
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
        return os.open(path, flags | getattr(os, "O_BINARY", 0), 0o666)  # Windows has a text mode


def trace_line(time_s: float, sender: str, receiver: str | None, data: bytes) -> str:
    record = {
        "format_version": FORMAT_VERSION,
        "time_s": time_s,
        "from": sender,
        "to": receiver or "air",
        "bytes": len(data),
        "frame": msgpack.unpackb(data),
    }
    return json.dumps(record, default=lambda raw: base64.b64encode(raw).decode()) + "\n"


def descriptor_tap(descriptor: int) -> Callable[[str, str | None, bytes], None]:
    """Traces frames to a file opened to append, which many processes can then share."""

    def tap(sender: str, receiver: str | None, data: bytes) -> None:
        os.write(descriptor, trace_line(time.time(), sender, receiver, data).encode())

    return tap
