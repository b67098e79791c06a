"""Changing a deployed network while it runs: `cellbeam control`, and SIGHUP."""

import re
import shutil
import signal
import tomllib

import pytest
import tomli_w

from cellbeam import Problem, load, solve
from cellbeam.files.problems import write_npz
from protocol.peers import Peer
from protocol.runtime.config import read_node_file
from protocol.transport.desk import Desk
from protocol.transport.impairment import Impairments
from protocol.transport.sockets import public_key
from protocol.wire.errors import PeerError
from protocol.wire.messages import Sealed
from protocol.wire.orders import Order, Receipt, Target, seal, unseal
from tests.helpers.commands import cellbeam, strict_json, wait_until
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.release import released_folders
from tests.helpers.simulations import simulation_of

PAIR = load("pair")


def deploy(source, folder, *flags):
    done = cellbeam("deploy", source, "--out", folder, *flags)
    assert done.returncode == 0, done.stderr


def start_all(network):
    for name in network.names:
        network.start(name, *(["--no-dashboard"] if name == "monitor" else []))


def status(network):
    return strict_json(network.control("status", "--json").stdout)


def wait_for_optimum(network, problem):
    optimum_w = pytest.approx(solve(problem).total_power_w, rel=1e-4)

    def reached():
        now = status(network)
        return (now["status"], now["total_power_w"]) == ("optimal", optimum_w) and now

    return wait_until(reached, 120)


def reload(network, *names):
    for name in names:
        done = network.run(name, "--reload")
        assert (done.returncode, done.stdout) == (0, "reloaded\n"), done.stderr


def edit(path, change):
    values = tomllib.loads(path.read_text())
    change(values)
    path.write_text(tomli_w.dumps(values))


@pytest.fixture
def pair(tmp_path):
    deploy("pair", tmp_path, "--base-port", free_base_port(3))
    with Deployed(tmp_path) as network:
        start_all(network)
        wait_for_optimum(network, PAIR)
        yield network


def test_a_target_and_the_delay_change_with_no_restart(pair):
    assert pair.control("target", 2, "--rate-target-bps-hz", 0.5).stdout.endswith("-3.82776 dB\n")
    assert pair.control("target", 2, -3.5).stdout == "users1 took it: user 2 at -3.5 dB\n"
    done = pair.control("impair", "--delay-ms", 120)
    assert (done.returncode, done.stdout.count("took it: delay 120 ms")) == (0, 2)
    targets_db = PAIR.sinr_target_db.copy()
    targets_db[2] = -3.5
    nodes = wait_for_optimum(pair, PAIR.with_targets(targets_db))["nodes"]
    assert {n: node["pid"] for n, node in nodes.items()} == {
        n: p.pid for n, p in pair.processes.items()
    }
    wait_until(lambda: status(pair)["nodes"]["bs0"]["round_trip_s"].get("bs1", 0) > 0.239)
    assert re.search(r"users1 +user 2 at -3.5 dB", pair.control("status").stdout)
    for arguments, cause in [
        (["target", "ann", 0], "no user ann"),
        (["impair"], "give --delay-ms"),
    ]:
        done = pair.control(*arguments)
        assert (done.returncode, cause in done.stderr) == (2, True)

    pair.processes["bs1"].kill()
    done = pair.control("impair", "--loss", 0.5, "--timeout", 5)
    assert done.returncode == 1
    assert (
        "bs0 took it: delay 120 ms ± 0 ms, loss 50 %\nbs1 did not take it: unreach" in done.stdout
    )
    assert pair.control("target", 2, -4).returncode == 0  # by way of the other BS


@pytest.mark.parametrize(("thief", "reason"), [("users0", "impostor"), (None, "refused_key")])
def test_a_caller_with_no_operators_key_changes_nothing_and_is_counted(pair, thief, reason):
    shutil.copytree(pair.folder / "operator", pair.folder / "other")
    key = (pair.folder / thief / "secret.key").read_text() if thief else "ab" * 32
    (pair.folder / "other" / "secret.key").write_text(key)
    for change in (["impair", "--loss", 1], ["target", 0, 5]):
        assert pair.control(*change, "--timeout", 3, folder="other").returncode == 1
    nodes = wait_for_optimum(pair, PAIR)["nodes"]
    assert nodes["bs0"]["impairment"]["loss"] == 0
    assert nodes["bs0"]["dropped"][reason] > 0


def test_a_relaying_bs_can_neither_forge_nor_replay_an_order():
    simulation, (operator_key, user_key, bs_key) = (
        simulation_of("pair"),
        (bytes([n] * 32) for n in (8, 16, 24)),
    )
    simulation.run(5)
    node = simulation.hosts["users0"].node
    desk = Desk(Impairments(node.settings), dict, lambda _: None)
    desk.operators = {
        "operator": Peer(
            name="operator", role="operator", public_key=public_key(operator_key).hex()
        )
    }

    def framed(order, key=operator_key, sender="bs0"):
        box = seal(order, key, public_key(user_key).hex())
        return Sealed(sender=sender, operator="operator", node="users0", box=box)

    def receipt(frame):
        box = desk.take(frame, node, user_key)[1].box
        return unseal(Receipt, box, operator_key, public_key(user_key).hex())

    def change(number, target_db):
        token = receipt(framed(Order(id=0))).token
        return Order(id=number, token=token, target=Target(user=0, sinr_target_db=target_db))

    assert receipt(first := framed(change(1, 5.0))).outcome == "done"
    for number in range(2, 40):
        assert receipt(framed(change(number, -1.0))).outcome == "done"
        assert receipt(first).status["users"][0]["sinr_target_db"] == -1
    with pytest.raises(PeerError, match="not sealed with an operator's key"):
        receipt(framed(change(50, 9.0), key=bs_key))
    with pytest.raises(PeerError, match="only an operator"):
        receipt(framed(change(51, 9.0), sender="monitor"))


def test_a_network_grows_and_gets_a_new_key_while_the_others_keep_running(tmp_path):
    square, net = load("square"), tmp_path / "net"

    def first_cells(count):
        users = square.serving_bs < count
        problem = Problem(
            R=square.R[:count, users],
            serving_bs=square.serving_bs[users],
            sinr_target_db=-5,
            noise_w=1e-12,
        )
        write_npz(problem, tmp_path / "cells.npz")
        return problem

    two, base = first_cells(2), free_base_port(4)
    deploy(tmp_path / "cells.npz", net, "--base-port", base)
    with Deployed(net) as network:
        start_all(network)
        before = wait_for_optimum(network, two)["nodes"]
        three = first_cells(3)
        deploy(tmp_path / "cells.npz", net)
        assert read_node_file(network.path("monitor"), "monitor").listen.endswith(f":{base + 2}")
        reload(network, *before)
        network.start("bs2"), network.start("users2")
        wait_for_optimum(network, three)
        assert network.wait_for_log("bs0", "reloaded")["text"].endswith(": added bs2, users2")

        old_key = (net / "bs1" / "secret.key").read_text()
        deploy(tmp_path / "cells.npz", net, "--base-port", base, "--new-key", "bs1")
        assert (net / "bs1" / "secret.key").read_text() != old_key
        reload(network, "bs0")
        network.wait_for_log("bs1", "waiting", "it refused our key")
        for name in {*network.names} - {"bs0"}:
            network.processes[name].send_signal(signal.SIGHUP)
        assert network.control("target", 0, 0).returncode == 0
        after = wait_for_optimum(network, three.with_targets([0, *three.sinr_target_db[1:]]))[
            "nodes"
        ]
        assert [after[name]["pid"] for name in before] == [node["pid"] for node in before.values()]


def test_a_bad_file_changes_nothing(pair):
    good = pair.path("bs0").read_text()
    for text, cause in [
        (good[:-30], "node.toml"),
        (good.replace('listen = "127.0.0.1', 'listen = "127.0.0.2'), "listen: changing it takes"),
        (good.replace("secret.key", "gone.key"), "gone.key"),
    ]:
        pair.path("bs0").write_text(text)
        done = pair.run("bs0", "--reload")
        assert (done.returncode, cause in done.stdout) == (1, True), done.stdout
    assert wait_for_optimum(pair, PAIR)["nodes"]["bs0"]["waiting_for"] == {}


def test_a_guest_is_admitted_kept_by_deploy_and_cut_off_when_revoked(pair):
    shutil.copytree(
        pair.folder / "users0", pair.folder / "guest", ignore=shutil.ignore_patterns("*.key")
    )
    write_npz(PAIR.with_users([0]).with_targets(-20), pair.folder / "guest" / "channels.npz")

    def as_guest(values):
        peers = [peer for peer in values["peer"] if peer["role"] != "monitor"]
        values.update(name="guest", users=[100], peer=peers)

    edit(pair.path("guest"), as_guest)
    introduction = pair.run("guest", "--introduce").stdout
    for name in ("bs0", "bs1", "operator"):
        pair.path(name).write_text(pair.path(name).read_text() + introduction)
    deploy("pair", pair.folder)
    reload(pair, "bs0", "bs1")
    pair.start("guest")
    pair.wait_for_log("bs0", "users", "[0, 1, 100]")
    assert pair.control("target", 100, -15).stdout.startswith("guest took it")

    edit(pair.path("bs0"), lambda values: values["peer"].pop())
    edit(pair.path("operator"), lambda values: values["peer"].pop())
    reload(pair, "bs0")
    pair.wait_for_log("guest", "waiting", "it refused our key")
    wait_for_optimum(pair, PAIR)


def test_the_releases_deployment_gains_an_operator_while_it_runs(tmp_path):
    with Deployed(released_folders(tmp_path)) as network:
        start_all(network)
        for name in network.names:
            network.wait_for_log(name, "started")
        reload(network, *network.names)
        deploy("pair", tmp_path)
        reload(network, *network.names)
        wait_for_optimum(network, PAIR)
