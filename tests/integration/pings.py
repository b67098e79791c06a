"""Measures a `Network`'s links with ping, which owes nothing to the protocol."""

import asyncio
import re
import subprocess
from typing import NamedTuple

from tests.integration import tools


class Pings(NamedTuple):
    round_trips_ms: list[float]
    lost_share: float
    overtaken: int  # answers that came after a later one


async def ping(network, sender, receiver, interface="backhaul", count=200):
    tools.require_programs("ping")
    wiring = network._launcher.wiring
    words = ["-n", "-c", str(count), "-i", "0.01", "-W", "1", wiring.address(receiver, interface)]
    with wiring.inside(sender):
        process = subprocess.Popen(["env", "LC_ALL=C", "ping", *words], stdout=subprocess.PIPE)
    text = (await asyncio.to_thread(process.communicate))[0].decode()
    assert f"{count} packets transmitted" in text, text
    answers = re.findall(r"icmp_seq=(\d+) ttl=\d+ time=([\d.]+) ms", text)
    order = [int(number) for number, _ in answers]
    overtaken = sum(number < max(order[: place + 1]) for place, number in enumerate(order))
    return Pings([float(ms) for _, ms in answers], 1 - len(answers) / count, overtaken)
