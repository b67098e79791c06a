"""A network with each node in a namespace of its own, and its backhaul under real tc-netem.

Nothing is made in the machine's own namespace, and no namespace has a route out.
"""

import asyncio
import re
import secrets
from asyncio.subprocess import PIPE
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from protocol.peers import MONITOR
from protocol.runtime.config import COMMANDS
from testbed.deploy.deployment import write_deployment
from testbed.deploy.plan import Addresses, directory
from tests.helpers.commands import command, strict_json
from tests.integration import tools
from tests.integration.switch import INTERFACE, Switch

_SUBNETS = {INTERFACE: "192.0.2", "air": "198.51.100"}  # reserved for documentation
_PORT = 7400


class Pings(NamedTuple):
    round_trips_ms: list[float]
    lost_share: float
    overtaken: int  # answers that came after a later one


@asynccontextmanager
async def open_lab(scenario, folder, *, in_guest=None):
    """Raises LackingError. By default the guest is used only if the kernel lacks netem."""
    tools.require_namespaces()
    in_guest = not tools.kernel_has_netem() if in_guest is None else in_guest
    lab = Lab(scenario, folder, in_guest)
    async with AsyncExitStack() as cleanup:
        await lab.build(cleanup)
        yield lab


class Lab:
    def __init__(self, scenario, folder, in_guest):
        self._nodes, self._folder = directory(scenario.problem), folder
        self._prefix = f"cellbeam-{secrets.token_hex(4)}"
        self._processes = {}
        self.stations = [name for name, node in self._nodes.items() if node.role == "bs"]
        namespaces = [self._namespace(name) for name in self.stations]
        self.switch = Switch(self._namespace("hub"), namespaces, in_guest=in_guest)
        listen = dict.fromkeys([*self.stations, MONITOR], f"0.0.0.0:{_PORT}")
        self._files, _ = write_deployment(scenario, Addresses(listen, self._dial), folder)

    async def build(self, cleanup):
        for name in ("hub", *self._nodes):
            tools.run("ip", "netns", "add", self._namespace(name))
            cleanup.callback(tools.run, "ip", "netns", "delete", self._namespace(name))
        cleanup.push_async_callback(self.switch.stop)
        cleanup.push_async_callback(self.kill_all)
        await self.switch.start()
        self._ip("hub", "link add air up type bridge")
        for name in self._nodes:
            peer = f"peer name air netns {self._namespace(name)}"
            self._ip("hub", f"link add {name} up master air type veth {peer}")
            self._ip(name, "link set lo up")
            for interface in _SUBNETS if name in self.stations else ["air"]:
                self._ip(name, f"address add {self._address(name, interface)}/24 dev {interface}")
                self._ip(name, f"link set {interface} up")

    async def start(self, name, *options):
        with self.log_path(name).open("ab") as log:
            self._processes[name] = await self._spawn(
                name, *self._command(name), *options, stdout=log, stderr=log
            )

    async def start_nodes(self):
        for name in self._nodes:
            if name != MONITOR:
                await self.start(name)

    async def kill(self, name):
        process = self._processes.pop(name)
        if process.returncode is None:
            process.kill()
        await process.wait()

    async def kill_all(self):
        for name in list(self._processes):
            await self.kill(name)

    def log_path(self, name):
        return self._folder / f"{name}.log"

    async def verdict(self, timeout_s):
        """The report of a monitor that joins now, and leaves at its first verdict."""
        options = ("--until-optimal", "--json", "--no-dashboard", "--timeout", str(timeout_s))
        monitor = self._processes[MONITOR] = await self._spawn(
            MONITOR, *self._command(MONITOR), *options, stdout=PIPE, stderr=PIPE
        )
        report, log = await asyncio.wait_for(monitor.communicate(), timeout_s + 120)
        assert report, log.decode()
        return strict_json(report)

    async def ping(self, sender, receiver, interface=INTERFACE, count=200):
        address = self._address(receiver, interface)
        # Until one is answered: packets that wait for ARP would look slow or lost.
        await self._ping(sender, "-c", "1", "-i", "0.2", "-w", "60", address)
        return await self.ping_once_more(sender, receiver, interface, count)

    async def ping_once_more(self, sender, receiver, interface=INTERFACE, count=200):
        address = self._address(receiver, interface)
        text = await self._ping(sender, "-c", str(count), "-i", "0.01", "-W", "1", address)
        assert f"{count} packets transmitted" in text, text
        answers = re.findall(r"icmp_seq=(\d+) ttl=\d+ time=([\d.]+) ms", text)
        order = [int(number) for number, _ in answers]
        overtaken = sum(number < max(order[: place + 1]) for place, number in enumerate(order))
        return Pings([float(ms) for _, ms in answers], 1 - len(answers) / count, overtaken)

    async def _ping(self, sender, *arguments):
        ping = await self._spawn(sender, "env", "LC_ALL=C", "ping", "-n", *arguments, stdout=PIPE)
        return (await ping.communicate())[0].decode()

    def _command(self, name):
        program = COMMANDS[self._nodes[name].role].split()
        return command(*program, self._files[name], "--health-file", self._folder / f"{name}.json")

    async def _spawn(self, name, *words, **streams):
        namespace = self._namespace(name)
        return await asyncio.create_subprocess_exec(
            "ip", "netns", "exec", namespace, *words, **streams
        )

    def _dial(self, node, peer):
        interface = INTERFACE if node.role == peer.role == "bs" else "air"
        return f"{self._address(peer.name, interface)}:{_PORT}"

    def _address(self, name, interface):
        return f"{_SUBNETS[interface]}.{list(self._nodes).index(name) + 1}"

    def _namespace(self, name):
        return f"{self._prefix}-{name}"

    def _ip(self, name, words):
        tools.run("ip", "-n", self._namespace(name), *words.split())
