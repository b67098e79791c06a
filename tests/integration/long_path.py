"""Runs `pair` on real sockets, with every link through a delay line. It prints one JSON object.

Run it in a network namespace of its own: `unshare --net python -m tests.integration.long_path S`.
"""

import asyncio
import fcntl
import json
import os
import struct
import subprocess
import sys
import time
from contextlib import AsyncExitStack

from bsnode.node import BaseStation
from cellbeam.loading import load_scenario
from protocol.transport.driver import Driver
from testbed.deploy.plan import Addresses, new_secret_keys, plan_nodes
from testbed.judging.monitor import Monitor
from usernode.node import UserNode

_TUNSETIFF, _TUN_WITH_NO_HEADER = 0x400454CA, 0x1001
NEAR, FAR = "192.0.2.1", "192.0.2.2"  # reserved for documentation


class Mirror:
    """A TUN device that sends each packet back, late, with its two addresses swapped."""

    def __init__(self, round_trip_s):
        self.is_cut, self._delay_s = False, round_trip_s / 2
        self._device = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self._device, _TUNSETIFF, struct.pack("16sH", b"mirror", _TUN_WITH_NO_HEADER))
        for words in (f"address add {NEAR} peer {FAR} dev mirror", "link set mirror up"):
            subprocess.run(["ip", *words.split()], check=True)
        asyncio.get_running_loop().add_reader(self._device, self._reflect)

    def _reflect(self):
        packet = os.read(self._device, 65536)
        if packet[0] >> 4 == 4 and not self.is_cut:
            swapped = packet[:12] + packet[16:20] + packet[12:16] + packet[20:]  # same checksum
            asyncio.get_running_loop().call_later(self._delay_s, os.write, self._device, swapped)


async def seconds_until(condition):
    started_s = time.monotonic()
    async with asyncio.timeout(240):
        while not condition():
            await asyncio.sleep(0.01)
    return time.monotonic() - started_s


async def main(round_trip_s, cut_s=0.0):
    mirror, scenario = Mirror(round_trip_s), load_scenario("pair")
    ports, keys = {"bs0": 7400, "bs1": 7401, "monitor": 7402}, new_secret_keys(scenario.problem)
    listen = {name: f"{NEAR}:{port}" for name, port in ports.items()}
    addresses = Addresses(listen, lambda _, peer: f"{FAR}:{ports[peer.name]}")
    async with AsyncExitStack() as stack:
        for seed, (name, plan) in enumerate(plan_nodes(scenario, addresses, keys).items()):
            file, timeline = plan.file, scenario.timeline
            common = file.settings, file.peers, seed
            if file.role == "bs":
                node = BaseStation(name, *common, file.antennas)
            elif file.role == "users":
                node = UserNode(name, *common, file.users, timeline.with_users(file.users))
            else:
                node = monitor = Monitor(*common, timeline)
            await stack.enter_async_context(Driver(node, file.listen, keys[name], lambda _: None))

        def is_optimal():
            return monitor.assessment.result.status == "optimal"

        figures = {"optimal_s": await seconds_until(is_optimal)}
        if cut_s:
            mirror.is_cut = True
            await asyncio.sleep(cut_s)
            assert not is_optimal()
            mirror.is_cut = False
            figures["recovery_s"] = await seconds_until(is_optimal)
        figures["round_trip_s"] = monitor.links["bs0"].round_trip_s
        print(json.dumps(figures | {"total_power_w": monitor.assessment.result.total_power_w}))


if __name__ == "__main__":
    asyncio.run(main(*map(float, sys.argv[1:])))
