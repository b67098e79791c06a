"""Ways to get a dashboard to look at."""

import os
import re
import socket
import subprocess
from contextlib import asynccontextmanager, contextmanager

import aiohttp

from testbed.dashboard import port as ports
from testbed.dashboard.server import serving
from testbed.dashboard.view import View
from tests.helpers.commands import cellbeam, command, wait_until
from tests.helpers.simulations import simulation_of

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
PROTECTED_PAIR = """
sinr_target_db = 0
max_antenna_power_dbm = -17
user = [{ x_m = 500, y_m = 300 }, { x_m = 1500, y_m = -400 }]
protected = [{ x_m = 700, y_m = 150, max_protected_dbm = -101 }]
layout.shape = "pair"
"""


class Watched:
    def __init__(self, source, until_s, **settings):
        self.simulation = simulation = simulation_of(source, **settings)
        for name in simulation.hosts:
            simulation.start(name)
        self.view = View(simulation.monitor)
        self.run_until(until_s)

    def run_until(self, time_s):
        self.simulation.run_until(time_s, lambda: self.view.observe(self.simulation.now_s))
        self.pulse, self.picture = self.view.pulse(time_s), self.view.picture(time_s)
        self.nodes = {node["name"]: node for node in self.pulse["nodes"]}

    @asynccontextmanager
    async def client(self):
        port = ports.open_dashboard_port("127.0.0.1:0")
        async with (
            serving(self.view, port, lambda: self.simulation.now_s),
            aiohttp.ClientSession(ports.page_url(port)) as client,
        ):
            yield client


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
