"""A running BS whose radio, or whose key, a reload changes; and the radio socket's limits."""

import socket

import pytest
import zmq
from zmq.utils import z85

from protocol.transport.sockets import public_key
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.saved_arrays import succeed
from tests.testbed.test_radios import ask, caller, edit

BEAMS = {"type": "beams"}
LAB = """
import asyncio, pathlib

class Radio:
    is_held = False  # as a device that only one can have

    def __init__(self, device):
        assert device != "absent" and not Radio.is_held
        self.device = device

    async def run(self, station):
        assert self.device != "broken"
        Radio.is_held = True
        (mark := pathlib.Path(__file__).with_name("on-air")).write_text(self.device)
        try:
            await asyncio.Future()
        finally:
            Radio.is_held = False
            mark.unlink()
"""


@pytest.fixture
def nodes(tmp_path):
    succeed("deploy", "pair", "--out", tmp_path, "--base-port", free_base_port(3))
    (tmp_path / "bs0" / "lab.py").write_text(LAB)
    with Deployed(tmp_path) as deployed:
        yield deployed


def start(nodes, radio):
    edit(nodes, "bs0", radio=radio)
    nodes.start("bs0")
    nodes.wait_for_log("bs0", "started")


def reload(nodes, radio):
    edit(nodes, "bs0", radio=radio)
    return nodes.run("bs0", "--reload").stdout


def lab(**options):
    return {"class_name": "lab:Radio", "options": options}


def test_a_bad_table_leaves_the_node_and_its_socket_running(nodes):
    address = f"tcp://127.0.0.1:{free_base_port(1)}"
    (nodes.folder / "bs0" / "quits.py").write_text("raise SystemExit(1)")
    start(nodes, {"socket": address})
    with caller(address) as radio, socket.create_server(("127.0.0.1", 0)) as taken:
        for table, cause in [
            ({"socket": f"tcp://127.0.0.1:{taken.getsockname()[1]}"}, "already in use"),
            ({"socket": "ipc://node.toml"}, "is not a socket"),
            ({"socket": f"ipc://{'x' * 120}"}, "give a short one in full"),
            ({"class_name": "absent:Radio"}, "ModuleNotFoundError"),
            ({"class_name": "quits:Radio"}, "SystemExit"),
            (lab(devise="a"), "missing a required argument"),
            (lab(device="absent"), "could not be loaded at"),
        ]:
            said = reload(nodes, table)
            assert said.startswith("not reloaded") and cause in said, said
            assert ask(radio, BEAMS)["antennas"] == 4
    assert "lab:Radio failed at" in reload(nodes, lab(device="broken"))
    with caller(address) as radio:
        assert ask(radio, BEAMS)["antennas"] == 4
    assert nodes.run("bs0", "--health").returncode == 0


def test_a_class_gives_way_to_a_good_one_only(nodes):
    on_air = nodes.folder / "bs0" / "on-air"
    start(nodes, lab(device="a"))
    for device, is_taken in (("absent", False), ("broken", False), ("b", True)):
        assert (reload(nodes, lab(device=device)) == "reloaded\n") == is_taken
        assert on_air.read_text() == (device if is_taken else "a")
    assert reload(nodes, None) == "reloaded\n"
    assert not on_air.exists()
    nodes.processes["bs0"].terminate()
    assert nodes.processes["bs0"].wait() == 0


def test_a_module_that_was_mended_is_read_again(nodes):
    start(nodes, None)
    (nodes.folder / "bs0" / "lab.py").write_text("")
    assert "AttributeError" in reload(nodes, lab(device="a"))
    (nodes.folder / "bs0" / "lab.py").write_text(LAB)
    assert reload(nodes, lab(device="a")) == "reloaded\n"


@pytest.mark.parametrize("whose", ["node", "radio"])
def test_the_socket_drops_a_key_that_was_replaced(nodes, whose):
    address, key_file = f"tcp://127.0.0.1:{free_base_port(1)}", nodes.folder / "bs0" / "secret.key"
    old = {"node": bytes.fromhex(key_file.read_text()), "radio": bytes(range(32))}
    new = old | {whose: bytes([7] * 32)}

    def calling(keys, **options):
        own, server = keys["radio"], public_key(keys["node"])
        pairs = {"secretkey": own, "publickey": public_key(own), "serverkey": server}
        return caller(address, **{f"curve_{k}": z85.encode(v) for k, v in pairs.items()}, **options)

    def table(keys):
        return {"socket": address, "public_key": public_key(keys["radio"]).hex()}

    start(nodes, table(old))
    with calling(old) as before:
        assert ask(before, BEAMS)["antennas"] == 4
        key_file.write_text(new["node"].hex())
        assert reload(nodes, table(new)) == "reloaded\n"
        with calling(new) as after:
            assert ask(after, BEAMS)["antennas"] == 4
        before.rcvtimeo = before.sndtimeo = 500
        with pytest.raises(zmq.Again):
            ask(before, BEAMS)


def test_a_request_that_is_too_long_is_answered(nodes):
    address = f"tcp://127.0.0.1:{free_base_port(1)}"
    start(nodes, {"socket": address})
    with caller(address) as radio:
        assert "16,777,216 bytes, not 16,777,217" in ask(radio, bytes(2**24 + 1))["error"]
        assert ask(radio, BEAMS)["antennas"] == 4


def test_a_long_path_is_refused_with_advice(nodes):
    edit(nodes, "bs0", radio={"socket": f"ipc://{'x' * 100}.sock"})
    done = nodes.run("bs0")
    assert (done.returncode, "or use tcp://127.0.0.1:PORT" in done.stderr) == (2, True)
