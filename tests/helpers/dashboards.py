"""Ways to get a dashboard to look at."""

import os
import re
import socket
import subprocess
from contextlib import contextmanager

from tests.helpers.commands import cellbeam, command, wait_until

MARKUP_NAME = '<img src=x onerror="alert(1)">'
NAMED_PAIR = f"""
[layout]
shape = "pair"
[[user]]
x_m = 300
y_m = 400
name = '{MARKUP_NAME}'
[[user]]
x_m = 1500
y_m = -200
name = '$a_$ \\ 東京'
"""


def lone_monitor_file(network, folder):
    """The node file of a deployment's monitor, on a port that was free a moment ago."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    cells = {"pair": 2, "square": 4}[network]
    done = cellbeam("deploy", network, "--out", folder, "--base-port", port - cells)
    assert done.returncode == 0, done.stderr
    return folder / "monitor" / "node.toml"


@contextmanager
def serving_command(log, *arguments):
    """Yields the process, and the address that it announces."""
    with log.open("w") as stderr:
        process = subprocess.Popen(
            command("cellbeam", *arguments),
            stdout=subprocess.DEVNULL,
            stderr=stderr,
            env=os.environ | {"TMPDIR": str(log.parent)},
        )
    try:
        yield process, wait_until(lambda: re.search(r"dashboard at (\S+/)\n", log.read_text()))[1]
    finally:
        process.kill()
        process.wait()
