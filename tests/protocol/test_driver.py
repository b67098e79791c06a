"""Real nodes over real ZeroMQ sockets on loopback, all in this process."""

import asyncio
import socket
import threading
import time
from contextlib import AsyncExitStack, suppress

import msgpack
import pytest
import uvloop
import zmq

from bsnode.node import BaseStation
from cellbeam import solve
from cellbeam.loading import load_scenario
from protocol.addresses import join_address
from protocol.peers import Peer
from protocol.transport import dialer
from protocol.transport.driver import Driver
from protocol.transport.listener import open_port
from protocol.transport.sockets import public_key
from protocol.wire import codec
from protocol.wire.messages import DualUpdate, Packet
from testbed.deploy.plan import Addresses, new_secret_keys, plan_nodes
from testbed.judging.monitor import Monitor
from usernode.node import UserNode

STRANGE_KEY = bytes(range(32))
FORGERY = codec.encode(
    Packet(
        sender="bs1",
        to="bs0",
        session=1,
        seq=1,
        clock_s=0.0,
        messages=(DualUpdate(users=(2,), duals=(1e9,)),),
    )
)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


class Network(AsyncExitStack):
    """The nodes of `pair`, each started when a test asks for it."""

    def __init__(self, host="127.0.0.1", dialled_as=None):
        super().__init__()
        self.scenario, self.notices, self.ports = load_scenario("pair"), [], {}
        for name in ("bs0", "bs1", "monitor"):
            # Bound but not listening: the port is held, and calls to it are refused.
            self.ports[name] = port = socket.socket(
                socket.AF_INET6 if ":" in host else socket.AF_INET
            )
            self.enter_context(port).bind((host, 0))
        numbers = {name: port.getsockname()[1] for name, port in self.ports.items()}
        self.listen = {name: join_address(host, number) for name, number in numbers.items()}
        addresses = Addresses(
            self.listen, lambda _, peer: join_address(dialled_as or host, numbers[peer.name])
        )
        self.keys = new_secret_keys(self.scenario.problem)
        self.plans = plan_nodes(self.scenario, addresses, self.keys)

    async def start(self, name):
        file, timeline = self.plans[name].file, self.scenario.timeline
        common = file.settings, file.peers, len(self.notices)
        if file.role == "bs":
            node = BaseStation(name, *common, file.antennas)
        elif file.role == "users":
            node = UserNode(name, *common, file.users, timeline.with_users(file.users))
        else:
            node = Monitor(*common, timeline)
        descriptor = self.listening(name).detach() if name in self.ports else None
        driver = Driver(node, file.listen, self.keys[name], self.notices.append, descriptor)
        return await self.enter_async_context(driver)

    def listening(self, name):
        self.ports[name].listen()
        return self.ports[name]

    def caller(self, secret_key):
        """A bare socket that dials bs0."""
        caller = self.enter_context(self.enter_context(zmq.Context()).socket(zmq.DEALER))
        caller.linger, caller.reconnect_ivl = 0, -1
        if secret_key is not None:
            caller.curve_secretkey, caller.curve_publickey = secret_key, public_key(secret_key)
            caller.curve_serverkey = public_key(self.keys["bs0"])
        caller.connect(f"tcp://{self.listen['bs0']}")
        return caller


def require_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this host has no IPv6 loopback")


@pytest.mark.parametrize(
    ("host", "name"), [("127.0.0.1", None), ("::1", None), ("127.0.0.1", "localhost")]
)
async def test_a_network_reaches_its_optimum(host, name):
    if ":" in host:
        require_ipv6()
    async with Network(host, name) as network:
        drivers = [await network.start(name) for name in reversed(network.plans)]
        monitor = drivers[0].node
        await until(lambda: monitor.assessment.result.status == "optimal")
        optimum_w = solve(network.scenario.problem).total_power_w
        assert monitor.assessment.result.total_power_w == pytest.approx(optimum_w, rel=1e-4)
        await until(lambda: not any(driver.waiting_for() for driver in drivers))
        assert not any(driver.node.dropped for driver in drivers)


def test_listening_everywhere_takes_both_families():
    require_ipv6()
    with open_port("::", 0) as port:
        for host in ("127.0.0.1", "::1"):
            socket.create_connection((host, port.getsockname()[1])).close()
            assert port.accept()[1][0].endswith(host)


@pytest.mark.parametrize(
    ("owner", "reason"), [(None, "no_key"), ("nobody", "refused_key"), ("users0", "impostor")]
)
async def test_a_caller_without_the_right_key_changes_nothing_and_is_counted(owner, reason):
    async with Network() as network:
        node = (await network.start("bs0")).node
        caller = network.caller(owner and network.keys.get(owner, STRANGE_KEY))
        with suppress(zmq.Again):  # if it has been refused already, a plain send blocks for ever
            caller.send(FORGERY, zmq.NOBLOCK)
        await until(lambda: any(notice.event == "dropped" for notice in network.notices))
        assert node.dropped == {reason: 1}
        assert "bs1" not in node.links
        # The same bytes count when their key is right, and the refusal has not shut the door.
        network.caller(network.keys["bs1"]).send(FORGERY)
        await until(lambda: "bs1" in node.links and node.links["bs1"].inbox.values)


async def test_a_message_in_several_parts_or_too_large_is_counted():
    async with Network() as network:
        node = (await network.start("bs0")).node
        caller = network.caller(network.keys["bs1"])
        caller.send_multipart([FORGERY, FORGERY])
        caller.send(bytes(codec.MAX_FRAME_BYTES + 1))
        await until(lambda: node.dropped == {"malformed": 1, "too_large": 1})
        assert "bs1" not in node.links


async def test_a_caller_of_another_major_version_is_told_ours():
    async with Network() as network:
        await network.start("bs0")
        caller = network.caller(network.keys["users0"])
        caller.send(msgpack.packb({"version": [2, 0]}))
        await until(lambda: caller.poll(0))
        assert msgpack.unpackb(caller.recv())["version"][0] == 1


async def waits_because(driver, cause):
    await until(lambda: cause in driver.waiting_for().get("bs0", ""))


async def test_an_absent_peer_is_named_until_it_comes():
    async with Network() as network:
        users = await network.start("users0")
        for _ in range(2):
            users.log_waiting()
        lines = [notice.text for notice in network.notices if "bs0" in notice.text]
        assert lines == [f"waiting for bs0 at {network.listen['bs0']}: unreachable"]
        station = await network.start("bs0")
        assert station.waiting_for() == {"a user node": "none is connected"}
        await until(lambda: "bs0" not in users.waiting_for())
        users.log_waiting()
        assert [n.text for n in network.notices if "bs0" in n.text][-1] == "connected to bs0"
        assert "a user node" not in station.waiting_for()


@pytest.mark.parametrize(
    ("name", "key", "cause"),
    [
        ("users0", STRANGE_KEY, "it refused our key"),
        ("bs0", STRANGE_KEY, "our public_key for it is wrong"),
        ("users0", None, "one of us has keys and the other has none"),
        ("bs0", None, "one of us has keys and the other has none"),
    ],
    ids=["unknown key", "wrong public key", "caller without keys", "listener without keys"],
)
async def test_a_wrong_key_is_the_reason_for_waiting(name, key, cause):
    async with Network() as network:
        network.keys[name] = key
        await network.start("bs0")
        await waits_because(await network.start("users0"), cause)


async def test_a_frozen_peer_is_the_reason_for_waiting(monkeypatch):
    monkeypatch.setattr(dialer, "_RENEW_S", 0.1)
    async with Network() as network:
        network.listening("bs0")
        await waits_because(await network.start("users0"), "connected, but does not answer")


async def test_another_version_is_the_reason_for_waiting():
    async with Network() as network:
        future = network.enter_context(network.enter_context(zmq.Context()).socket(zmq.ROUTER))
        future.linger, future.curve_server, future.curve_secretkey = 0, True, network.keys["bs0"]
        network.listening("bs0").setblocking(False)
        future.use_fd = network.ports["bs0"].detach()
        future.bind(f"tcp://{network.listen['bs0']}")
        users = await network.start("users0")
        await until(lambda: future.poll(0))
        future.send_multipart([future.recv_multipart()[0], msgpack.packb({"version": [2, 0]})])
        await waits_because(users, "another protocol version")


def test_a_stuck_look_up_neither_hides_its_reason_nor_holds_up_the_end(monkeypatch):
    release, look_ups = threading.Event(), []

    def look_up(host, *_, flags=0, **__):
        if not flags:
            look_ups.append(host)
            if len(look_ups) > 2:
                release.wait(120)
        raise socket.gaierror

    async def wait_and_stop():
        async with Network(dialled_as="tower.invalid") as network:
            monkeypatch.setattr(socket, "getaddrinfo", look_up)
            users = await network.start("users0")
            await until(lambda: len(look_ups) >= 5)
            assert "the name tower.invalid does not resolve" in users.waiting_for().values()

    started_s = time.monotonic()
    uvloop.run(wait_and_stop())
    release.set()
    assert time.monotonic() < started_s + 120


@pytest.mark.parametrize("turns", range(3))
async def test_a_dialer_closes_even_as_its_connection_ends(turns, monkeypatch):
    calls, call = [], dialer.Call
    monkeypatch.setattr(dialer, "Call", lambda *given: calls.append(call(*given)) or calls[-1])
    with zmq.Context() as context, open_port("127.0.0.1", 0) as port:
        peer = Peer(name="bs0", role="bs", address=join_address(*port.getsockname()))
        calling = dialer.Dialer(context, peer, None, print, print)
        await until(lambda: calls and calls[0].state == "handshaking")
        calls[0]._on_event(zmq.EVENT_DISCONNECTED, 0)
        for _ in range(turns):
            await asyncio.sleep(0)
        closing = asyncio.ensure_future(calling.close())
        assert (await asyncio.wait([closing], timeout=20))[0]


@pytest.mark.parametrize("method", ["tick", "receive"])
async def test_a_node_that_raises_fails_its_driver(method):
    async with Network() as network:
        driver = await network.start("bs0")
        setattr(driver.node, method, lambda *_: 1 / 0)
        network.caller(network.keys["bs1"]).send(FORGERY)
        await until(driver.failed.done)
        assert isinstance(driver.failed.exception(), ZeroDivisionError)
