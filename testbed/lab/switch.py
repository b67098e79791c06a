"""The backhaul's switch: a bridge with a port for each BS, and netem on the way out of each port.

Each port has a queue for each sender, so a packet passes one netem queue between two base stations.
"""

import asyncio
import json
import shlex
import subprocess
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from testbed.containers.netem import Impairment
from testbed.lab import machine
from testbed.lab.processes import lines_of

BACKHAUL = "backhaul"  # the interface, in the namespace of each BS
_PATIENCE_S = 180.0
_MAX_LINE = 3000  # a terminal takes 4,096 characters at a time

Links = Mapping[tuple[str, str], Impairment]  # by sender and receiver


class Switch:
    """Driven through a shell, which is in the hub's namespace, or else in a QEMU guest.

    `ports` holds the path of each BS's namespace, and its address.
    """

    def __init__(
        self,
        in_hub: Callable[[], AbstractContextManager[None]],
        ports: Mapping[str, tuple[str, str]],
        guest: Path | None,
    ) -> None:
        self._in_hub, self._ports, self._guest = in_hub, ports, guest
        self._places = {name: place for place, name in enumerate(ports)}
        self._shell: subprocess.Popen[bytes] | None = None
        self._shaped: dict[tuple[str, str], Impairment] = {}
        self._turn = asyncio.Lock()

    async def start(self) -> None:
        await (self._start_here() if self._guest is None else self._start_guest(self._guest))
        joins = [f"link set eth{place} master switch up" for place in self._places.values()]
        await self._run("ip", ["link add switch up type bridge", *joins])

    async def stop(self) -> None:
        if self._shell is not None:
            self._shell.kill()
            await self._output.read()
            self._shell.wait()
            assert self._shell.stdin is not None
            self._shell.stdin.close()

    async def shape(self, links: Links) -> None:
        lines = [] if self._shaped else self._queues()
        for (sender, receiver), impairment in links.items():
            if self._shaped.get((sender, receiver)) != impairment:
                place = f"dev eth{self._places[receiver]} parent 1:{self._places[sender] + 1:x}"
                lines.append(f"qdisc replace {place} {' '.join(impairment.netem_arguments())}")
        if links:
            await self._run("tc", lines)
        self._shaped |= links

    async def netem_bytes(self) -> dict[str, int]:
        """What netem has passed on to each BS."""
        queues = json.loads(await self._run("tc", ["qdisc show"], "-json -statistics"))
        return {
            name: sum(
                q["bytes"] for q in queues if (q["kind"], q["dev"]) == ("netem", f"eth{place}")
            )
            for name, place in self._places.items()
        }

    def _queues(self) -> list[str]:
        lines = []
        for receiver, place in self._places.items():
            lines.append(f"qdisc add dev eth{place} root handle 1: htb")
            for sender in self._places.keys() - {receiver}:
                port, queue = f"dev eth{place} parent 1:", f"1:{self._places[sender] + 1:x}"
                match = f"u32 match ip src {self._ports[sender][1]}"
                lines.append(
                    f"class add {port} classid {queue} htb rate 10gbit burst 1m quantum 60000"
                )
                lines.append(f"filter add {port} protocol ip prio 1 {match} flowid {queue}")
        return lines

    async def _start_here(self) -> None:
        self._ip("link add eth{place} type veth peer name {interface} netns {namespace}")
        await self._open(["sh"])

    async def _start_guest(self, guest: Path) -> None:
        cards = []
        for place in self._places.values():
            tap = f"tap,id=n{place},ifname=tap{place},script=no,downscript=no,vnet_hdr=off"
            cards += ["-netdev", tap, "-device", f"virtio-net-pci,netdev=n{place},romfile="]
        # The timer check fails at random on a busy machine.
        kernel_flags = "console=ttyS0 quiet loglevel=1 panic=-1 no_timer_check ipv6.disable=1"
        await self._open(
            [
                *(machine.program("setpriv"), "--pdeathsig", "KILL"),
                *(machine.program("qemu-system-x86_64"), "-accel", "tcg", "-m", "256"),
                *("-no-reboot", "-nodefaults", "-display", "none", "-serial", "stdio", *cards),
                *("-kernel", str(guest / "kernel"), "-initrd", str(guest / "initramfs")),
                *("-append", kernel_flags),
            ]
        )
        await self._read_until("guest is ready")
        # QEMU keeps a tap that it has opened, wherever the tap then goes.
        self._ip("link set tap{place} netns {namespace} name {interface}")

    def _ip(self, template: str) -> None:
        lines = [
            template.format(place=place, interface=BACKHAUL, namespace=self._ports[name][0])
            for name, place in self._places.items()
        ]
        with self._in_hub():
            machine.run_batch("ip", lines)

    async def _open(self, command: Sequence[str]) -> None:
        with self._in_hub():
            shell = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                process_group=0,
            )
        assert shell.stdout is not None
        self._output, self._shell = lines_of(shell.stdout), shell

    async def _run(self, program: str, lines: Sequence[str], flags: str = "") -> str:
        """Runs commands in few batches, since a program is slow to start in the guest."""
        # By its path, or the guest's shell would run BusyBox's own, which knows no netem.
        path = machine.program(program) if self._guest is None else f"/bin/{program}"
        size, output = _MAX_LINE // (3 + max(map(len, lines), default=0)), ""
        assert self._shell is not None and self._shell.stdin is not None
        async with self._turn:
            for first in range(0, len(lines), size):
                batch = shlex.join(lines[first : first + size])
                line = f"printf '%s\\n' {batch} | {path} {flags} -batch -"
                self._shell.stdin.write(f'{line}; echo "exit status $?"\n'.encode())
                output, status = await self._read_until("exit status ")
                if status != "0":
                    raise RuntimeError(f"the switch's {program} says: {output}")
        return output

    async def _read_until(self, mark: str) -> tuple[str, str]:
        text = ""
        async with asyncio.timeout(_PATIENCE_S):
            while mark not in text:
                if not (line := await self._output.readline()):
                    raise machine.NetemUnavailableError(f"the netem switch ended: {text}")
                text += line.decode(errors="replace")
        before, _, after = text.partition(mark)
        return before, after.strip()
