"""Radios that were written against the second release: in a program, as a class, on a socket."""

import asyncio
import tomllib
from contextlib import AsyncExitStack, ExitStack

import msgpack
import numpy as np
import pytest
import tomli_w
import zmq

from bsnode.api import Beams, open_station
from cellbeam import InputError, load, solve
from tests.helpers.commands import wait_until
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.release import SECOND, SECOND_DATA, released_folders
from usernode.api import open_users

PROBLEM = load(SECOND_DATA / "scenario.toml")
NODE_OF_USER = ("users0", "users1", "users1")
RADIO_CLASS = """
from pathlib import Path
class Transmitter:
    def __init__(self, path):
        self.path = Path(path)
    async def run(self, station):
        async for sent in station:
            self.path.write_text(f"{station.name} {sent.users}")
"""


def measurements(on_air):
    """For each user that has a beam, from each BS's `Beams`."""
    powers_w, gains, revisions = np.zeros(3), np.zeros((3, 3)), {}
    for bs, sent in enumerate(on_air):
        for user, beam, power_w in zip(sent.users, sent.beams, sent.power_w, strict=True):
            links = PROBLEM.R[bs, :, : len(beam), : len(beam)]
            gains[:, user] = (beam.conj() @ links @ beam).real
            powers_w[user], revisions[user] = power_w, sent.revision
    for user, revision in revisions.items():
        rest_w = np.delete(gains[user] * powers_w, user).sum() + PROBLEM.noise_w[user]
        yield user, {"gain": gains[user, user], "interference_w": rest_w, "revision": revision}


def is_at_optimum(on_air):
    powers_w = np.concatenate([sent.power_w for sent in on_air])
    return powers_w == pytest.approx(solve(PROBLEM).power_w, rel=1e-3)


async def test_in_a_program(tmp_path):
    released_folders(tmp_path, SECOND)
    async with AsyncExitStack() as stack, asyncio.timeout(60):
        enter = stack.enter_async_context
        stations = [await enter(open_station(tmp_path / f"bs{m}/node.toml")) for m in (0, 1)]
        nodes = [await enter(open_users(tmp_path / f"users{m}/node.toml")) for m in (0, 1)]
        node_of = {user: node for node in nodes for user in node.users}
        assert tuple(node.name for node in node_of.values()) == NODE_OF_USER
        first = await anext(aiter(stations[0]))
        with pytest.raises(InputError):
            nodes[0].set_channels(2, PROBLEM.R[:, 2])
        for user, node in node_of.items():
            node.set_channels(user, PROBLEM.R[:, user])
        assert (await stations[0].next_beams(first.revision)).revision != first.revision
        while not is_at_optimum(on_air := [station.beams for station in stations]):
            for user, measured in measurements(on_air):
                node_of[user].add_measurement(user, **measured)
            await asyncio.sleep(0.005)  # the air's period
        assert [node.serving_bs(user) for user, node in node_of.items()] == [0, 1, 1]


def change_file(network, name, **keys):
    """A key that is None is removed."""
    file = tomllib.loads(network.path(name).read_text(encoding="utf-8")) | keys
    kept = {key: value for key, value in file.items() if value is not None}
    network.path(name).write_text(tomli_w.dumps(kept), encoding="utf-8")


def test_on_sockets(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("r"), free_base_port(3)  # an IPC path must be short
    with Deployed(released_folders(folder, SECOND)) as network, ExitStack() as stack:
        names = ("bs0", "bs1", "users0")
        places = {name: f"tcp://127.0.0.1:{port + at}" for at, name in enumerate(names)}
        places["users1"] = "ipc://radio.sock"
        change_file(
            network, "users0", channels=None, serving_bs=0, sinr_target_db=[-3], noise_w=1e-12
        )
        context, sockets = stack.enter_context(zmq.Context()), {}
        for name, place in places.items():
            change_file(network, name, radio={"socket": place})
            network.start(name)
            sockets[name] = socket = stack.enter_context(context.socket(zmq.REQ))
            socket.linger, socket.rcvtimeo = 0, 60_000
            socket.connect(place.replace("ipc://", f"ipc://{folder / name}/"))

        def call(name, **request):
            sockets[name].send(msgpack.packb(request))
            answer = msgpack.unpackb(sockets[name].recv())
            assert answer["version"] == 1
            return answer

        def beams(name, **after):
            said = call(name, type="beams", version=1, **after)
            vectors = np.frombuffer(said["beams"], "<c16").reshape(-1, said["antennas"])
            return Beams(said["revision"], said["users"], vectors, np.array(said["power_w"]))

        def measure():
            for user, measured in measurements(on_air := [beams("bs0"), beams("bs1")]):
                answer = call(NODE_OF_USER[user], type="measurement", user=user, **measured)
                assert answer.get("serving_bs") == PROBLEM.serving_bs[user], answer
            return is_at_optimum(on_air)

        assert isinstance(call("bs0", type="channels")["error"], str)
        first = beams("bs0")
        for user, name in enumerate(NODE_OF_USER):
            matrices = PROBLEM.R[:, user].astype("<c16").tobytes()
            answer = call(name, type="channels", user=user, matrices=matrices)
            assert answer.get("serving_bs") == PROBLEM.serving_bs[user], answer
        assert beams("bs0", after=first.revision).revision != first.revision
        wait_until(measure)


def test_as_a_class(tmp_path):
    heard = tmp_path / "heard.txt"
    with Deployed(released_folders(tmp_path, SECOND)) as network:
        (tmp_path / "bs1" / "lab.py").write_text(RADIO_CLASS)
        radio = {"class_name": "lab:Transmitter", "options": {"path": str(heard)}}
        change_file(network, "bs1", radio=radio)
        network.start("bs1")
        network.start("users1")
        wait_until(lambda: heard.exists() and heard.read_text() == "bs1 (1, 2)")
