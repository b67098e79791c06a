"""`cellbeam deploy --radio socket`."""

import re
from dataclasses import replace

import msgpack
import pytest
import zmq

from cellbeam.loading import load_scenario
from cellbeam.scenarios.timeline import Event
from protocol.runtime.config import read_node_file
from testbed.deploy.deployment import write_deployment
from testbed.deploy.hosts_file import place_nodes
from testbed.deploy.plan import directory
from tests.helpers.commands import cellbeam
from tests.helpers.deployed import Deployed, free_base_port
from usernode.from_file import build_fed_user_node

PAIR = load_scenario("pair")


def deploy(folder, scenario=PAIR, hosts=None):
    addresses = place_nodes(directory(scenario.problem), None, hosts)
    return write_deployment(scenario, addresses, folder, radio_sockets=True)[0]


def test_a_node_in_a_deep_folder_answers_at_the_printed_address(tmp_path):
    folder = tmp_path / ("deep" * 30)
    flags = "--out", folder, "--radio", "socket", "--base-port", free_base_port(3)
    addresses = dict(re.findall(r"(\w+): (ipc://.*)", cellbeam("deploy", "pair", *flags).stdout))
    assert [*addresses] == ["bs0", "bs1", "users0", "users1"]
    assert len({*addresses.values()}) == 4
    assert not [*folder.rglob("*.npz")]
    assert read_node_file(folder / "monitor" / "node.toml", "monitor").settings.blind
    with Deployed(folder) as network, zmq.Context() as context, context.socket(zmq.REQ) as radio:
        node = network.start("bs0")
        radio.rcvtimeo, radio.linger = 60_000, 0
        radio.connect(addresses["bs0"])
        radio.send(msgpack.packb({"type": "beams"}))
        assert msgpack.unpackb(radio.recv())["antennas"] == PAIR.problem.antenna_count
        node.terminate()  # so that it removes its socket
        node.wait(60)


def test_users_keep_their_targets_and_all_events_but_moves(tmp_path):
    events = [
        Event(at_s=1, user=3, action="move", path_m=[(0, 50)], speed_mps=1),
        Event(at_s=2, user=3, action="target", sinr_target_db=1),
    ]
    problem = PAIR.problem.with_targets([1, 2, 3, 4])
    scenario = replace(PAIR, problem=problem, events=events)
    file = read_node_file(path := deploy(tmp_path, scenario)["users1"], "users")
    assert (file.users, file.serving_bs, file.sinr_target_db) == ((2, 3), (1, 1), (3, 4))
    assert file.noise_w == tuple(problem.noise_w[2:])
    assert [(event.user, event.action) for event in file.event] == [(1, "target")]
    assert list(build_fed_user_node(file, path, 0).users) == [2, 3]


def test_a_folder_for_another_host_has_its_socket_beside_it(tmp_path):
    (hosts := tmp_path / "HOSTS.toml").write_text('default = "192.0.2.1"')
    path = deploy(tmp_path / ("deep" * 30), hosts=hosts)["bs0"]
    assert read_node_file(path, "bs").radio.socket == "ipc://radio.sock"


def test_deploying_again_keeps_an_edited_socket(tmp_path):
    path = deploy(tmp_path)["users0"]
    path.write_text(re.sub(r'ipc://[^"]*', "ipc://mine.sock", path.read_text()))
    assert read_node_file(deploy(tmp_path)["users0"], "users").radio.socket == "ipc://mine.sock"


@pytest.mark.parametrize("target", ["compose", "swarm"])
def test_containers_refuse_it(tmp_path, target):
    done = cellbeam("deploy", "pair", "--out", tmp_path, "--radio", "socket", "--target", target)
    assert done.returncode == 2
    assert "--radio socket: it goes with --target hosts" in done.stderr
    assert not [*tmp_path.iterdir()]
