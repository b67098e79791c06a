"""Separate hosts, as docs/hosts.md has a user do it."""

import configparser
import os
import re
import resource
import shutil
import socket
import subprocess
import time
import tomllib

import numpy as np
import pytest
import tomli_w

from cellbeam import InputError, Problem, load, solve
from cellbeam.loading import load_scenario
from protocol.addresses import split_address
from protocol.peers import Peer
from protocol.runtime import health
from protocol.runtime.config import NodeFile, read_node_file
from protocol.runtime.keys import introduction
from protocol.runtime.process import require_keys_beyond_loopback
from testbed.deploy.deployment import write_deployment
from testbed.deploy.hosts_file import place_nodes
from testbed.deploy.plan import directory
from tests.helpers.commands import assert_optimum, cellbeam, command, strict_json, wait_until
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.reference import ROOT

PAGE = ROOT / "docs" / "hosts.md"
PAIR = load("pair")


def place(tmp_path, text, base_port=7400):
    (tmp_path / "HOSTS.toml").write_text(text)
    return place_nodes(directory(PAIR), base_port, tmp_path / "HOSTS.toml")


def deploy(tmp_path, hosts='default = "127.0.0.1"', **options):
    addresses = place(tmp_path, hosts, free_base_port(3))
    write_deployment(load_scenario("pair"), addresses, tmp_path / "net", **options)
    return Deployed(tmp_path / "net")


def edit(path, change):
    values = tomllib.loads(path.read_text())
    change(values)
    path.write_text(tomli_w.dumps(values))


def remove_keys(values):
    del values["secret_key_file"]
    for peer in values["peer"]:
        del peer["public_key"]


def watch(network):
    done = network.run("monitor", "--until-optimal", "--timeout", 100, "--json")
    assert done.returncode == 0, done.stderr
    assert_optimum(PAIR, strict_json(done.stdout), solve(PAIR).total_power_w)


def test_copied_folders_start_in_any_order_and_stop_cleanly(tmp_path):
    written = deploy(tmp_path, 'default = "localhost"\n[hosts]\nbs1 = "127.0.0.1"')
    shutil.copytree(written.folder, tmp_path / "a far host")
    shutil.rmtree(written.folder)
    with Deployed(tmp_path / "a far host") as network:
        network.start("users1")
        waiting = network.wait_for_log("users1", "waiting", "waiting for bs1 at 127.0.0.1:")
        assert set(waiting) == {"time", "node", "level", "event", "text"}
        wait_until(lambda: "bs1" in (network.folder / "users1.health").read_text())
        checked = network.run("users1", "--health")
        assert checked.returncode == 0
        assert checked.stdout.startswith("healthy; waiting for bs0: unreachable")

        for name in ("bs0", "users0", "bs1"):
            network.start(name)
        watch(network)  # the monitor joins, and leaves
        network.processes["bs1"].kill()
        network.processes["bs1"].wait()
        assert network.run("bs1", "--health").returncode == 1
        network.start("bs1")
        watch(network)

        for name, process in network.processes.items():
            process.terminate()
            assert process.wait(60) == 0
            assert network.log(name)[-1]["event"] == "stopped"
        assert not list(network.folder.glob("*.health"))


def test_a_new_user_joins_a_running_network_with_a_trusted_key(tmp_path):
    with deploy(tmp_path) as network:
        guest = network.folder / "guest"
        shutil.copytree(network.folder / "users0", guest)
        (guest / "secret.key").unlink()
        own = PAIR.R[:, [0]].conj()  # user 0, mirrored
        np.savez(guest / "channels.npz", R=own, serving_bs=[0], sinr_target_db=-10, noise_w=1e-12)
        edit(guest / "node.toml", lambda values: values.update(name="guest", users=[100]))
        edit(guest / "node.toml", lambda values: values["peer"].pop())  # the monitor
        table = network.run("guest", "--introduce").stdout
        assert (guest / "secret.key").stat().st_mode & 0o777 == 0o600
        file = read_node_file(guest / "node.toml", "users")
        assert introduction(file, guest / "node.toml") + "\n" == table  # the key is kept
        for name in ("bs0", "bs1"):
            network.path(name).write_text(network.path(name).read_text().rstrip() + table)

        for name in ("bs0", "bs1", "users0", "users1"):
            network.start(name)
        network.wait_for_log("bs0", "users", "[0, 1]")
        network.start("guest")
        network.wait_for_log("bs0", "users", "[0, 1, 100]")

        # The monitor knows nothing of the guest, but shows the others at the new optimum.
        joined = Problem(np.concatenate([PAIR.R, own], axis=1), [0, 0, 1, 1, 0], -10, 1e-12)
        expected_w = solve(joined).power_w[:4]
        assert not np.allclose(expected_w, solve(PAIR).power_w, rtol=1e-2, atol=0)

        def at_new_optimum():
            report = strict_json(network.run("monitor", "--timeout", 1, "--json").stdout)
            powers_w = [user["power_w"] for user in report["users"]]
            return np.allclose(powers_w, expected_w, rtol=1e-4, atol=0) and report

        report = wait_until(at_new_optimum)
        assert report["status"] == "not_converged"
        assert "user 100" in report["reason"]


@pytest.mark.parametrize("name", ["bs0", "monitor"])
def test_a_port_in_use_gets_one_message(tmp_path, name):
    network = deploy(tmp_path)
    address = tomllib.loads(network.path(name).read_text())["listen"]
    with socket.create_server(split_address(address)):
        done = network.run(name)
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    port = split_address(address)[1]
    assert line.endswith(f"node.toml: cannot listen on {address}: port {port} is already in use")


def test_listening_everywhere_without_keys_needs_the_flag(tmp_path):
    with deploy(tmp_path) as network:
        edit(network.path("bs0"), remove_keys)
        text = network.path("bs0").read_text()
        network.path("bs0").write_text(text.replace('listen = "127.0.0.1', 'listen = "0.0.0.0'))
        done = network.run("bs0")
        assert done.returncode == 2
        assert re.search("listen: 0.0.0.0:.* is beyond loopback.*--insecure", done.stderr)
        network.start("bs0", "--insecure")
        network.wait_for_log("bs0", "started", "without keys")


def test_dialling_beyond_loopback_without_keys_is_refused_too(tmp_path):
    path = deploy(tmp_path, 'default = "192.0.2.1"').path("users0")  # read, and never run
    edit(path, remove_keys)
    with pytest.raises(InputError, match=r"peer\[0\].address: 192.0.2.1:\d+ is beyond loopback"):
        require_keys_beyond_loopback(read_node_file(path, "users"), path)


def test_the_default_health_file_and_text_log_and_an_exposed_key(tmp_path):
    path = deploy(tmp_path).path("bs0")
    (path.parent / "secret.key").chmod(0o644)
    options = {"env": os.environ | {"TMPDIR": str(tmp_path)}, "text": True}
    with subprocess.Popen(command("bsnode", path), stderr=subprocess.PIPE, **options) as node:
        try:
            assert re.fullmatch(r"\S+Z bs0 info: started, .* with keys\n", node.stderr.readline())
            assert "can read secret.key; chmod 600 it" in node.stderr.readline()
            check = command("bsnode", "node.toml", "--health")
            assert subprocess.run(check, cwd=path.parent, **options).returncode == 0
            assert subprocess.run(check, cwd=tmp_path, **options).returncode == 2
        finally:
            node.kill()


@pytest.mark.parametrize("spoil", ["stale", "[]", "{}", "", '{"pid": "x"}'])
def test_a_stuck_node_or_a_spoiled_record_is_unhealthy(tmp_path, spoil):
    path = tmp_path / "health"
    health.write_health(path, {}, {})
    assert health.check_health(path) == 0
    if spoil == "stale":
        os.utime(path, (time.time() - 10,) * 2)
    else:
        path.write_text(spoil)
    assert health.check_health(path) == 1


def test_keys_are_private_and_kept_unless_asked(tmp_path):
    def keys(**options):
        paths = list(deploy(tmp_path, **options).folder.glob("*/secret.key"))
        assert {path.stat().st_mode & 0o777 for path in paths} == {0o600}
        return {path.read_text().strip() for path in paths}

    first = keys()
    assert len(first) == 5
    public = "".join(path.read_text() for path in tmp_path.glob("net/*/node.toml"))
    assert not any(key in public for key in first)
    assert keys() == first
    assert keys(new_keys=True).isdisjoint(first)


@pytest.mark.parametrize(
    ("host", "listen", "dial"),
    [
        ("tower.example.org", "[::]:7401", "tower.example.org:7401"),
        (" tower:9000 ", "[::]:9000", "tower:9000"),
        ("192.0.2.7", "0.0.0.0:7401", "192.0.2.7:7401"),
        ("2001:db8::7", "[::]:7401", "[2001:db8::7]:7401"),
        ("[2001:db8::7]", "[::]:7401", "[2001:db8::7]:7401"),
        ("[2001:db8::7]:9000", "[::]:9000", "[2001:db8::7]:9000"),
    ],
)
def test_a_host_is_a_name_or_an_address(tmp_path, host, listen, dial):
    addresses = place(tmp_path, f'default = "192.0.2.1"\n[hosts]\nbs1 = "{host}"')
    nodes = directory(PAIR)
    assert addresses.listen["bs1"] == listen
    assert addresses.dial(nodes["users0"], nodes["bs1"]) == dial
    assert addresses.dial(nodes["users0"], nodes["monitor"]) == "192.0.2.1:7402"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[hosts]\nbs0 = "a"', "hosts.bs1: missing"),
        ('default = "a"\n[hosts]\nbs7 = "b"', "hosts.bs7: there is no such node"),
        ('bs0 = "a"', r"belongs below the line \[hosts\]"),
        ('[hosts]\ndefault = "a"', r"belongs above the line \[hosts\]"),
        ('default = "a:7000"', "bs0 and bs1 both have the address a:7000"),
        ('default = "a"\n[hosts]\nbs1 = "A:7400"', "bs0 and bs1 both have the address"),
        ('default = "a"\n[hosts]\nbs0 = "localhost"', "bs0 is on loopback"),
        ('default = "a"\n[hosts]\nbs0 = "LocalHost"', "bs0 is on loopback"),
        ('default = "0.0.0.0"', "the address at which others reach the host"),
        ('default = "192.0.2.300"', "not a host name or an IP address"),
        ('default = "tcp://a:7400"', "not a host name or an IP address"),
        ('default = "a:70000"', "port 1 to 65535"),
        ("format_version = 2", "format_version"),
    ],
)
def test_a_bad_hosts_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"HOSTS.toml: .*{message}"):
        place(tmp_path, text)


def test_the_manual_names_every_key_and_its_files_are_valid(tmp_path):
    page = PAGE.read_text()
    assert not [
        key
        for key in (*NodeFile.model_fields, *Peer.model_fields)
        if not re.search(rf"`\[*{key}\]*`", page)
    ]
    hosts, guest = re.findall(r"```toml\n(.*?) *```", page, re.DOTALL)
    assert place(tmp_path, hosts).listen.keys() == {"bs0", "bs1", "monitor"}
    (tmp_path / "node.toml").write_text(
        re.sub(r'"[0-9a-f]+…"', lambda _: f'"{os.urandom(32).hex()}"', guest)
    )
    assert read_node_file(tmp_path / "node.toml", "users").name == "guest"


def test_the_manuals_unit_outlasts_an_address_that_is_not_up_yet(tmp_path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string(re.search(r"```ini\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.S)[1])
    (tmp_path / "bs0").mkdir()
    (tmp_path / "bs0" / "node.toml").write_text(
        'name = "bs0"\nrole = "bs"\nantennas = 1\nlisten = "192.0.2.1:7400"\n'
    )
    done = Deployed(tmp_path).run("bs0", "--insecure")
    assert done.returncode and "is not an address of this host" in done.stderr
    assert unit["Service"]["Restart"] in ("on-failure", "always")
    assert str(done.returncode) not in unit["Service"].get("RestartPreventExitStatus", "").split()
    assert unit["Unit"].get("StartLimitIntervalSec") == "0"


def test_running_out_of_descriptors_is_named_and_outlived(tmp_path):
    cellbeam("deploy", "hex7", "--out", tmp_path, "--base-port", free_base_port(8), check=True)
    with Deployed(tmp_path) as network:
        pid = network.start("users0").pid
        network.wait_for_log("users0", "waiting", "bs0")
        limits = resource.prlimit(pid, resource.RLIMIT_NOFILE, (8, 1000))
        network.start("bs0")
        network.wait_for_log("users0", "waiting", "run out of file descriptors")
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (min(limits[0], 1000), 1000))
        network.wait_for_log("bs0", "users", "serving users [0")


def test_a_bs_with_two_addresses_is_dialled_on_the_backhaul_only_by_its_peers(tmp_path):
    text = 'default = "192.0.2.9"\n[hosts]\nbs0 = { backhaul = "10.0.0.1", air = "192.0.2.1:7000" }'
    addresses, nodes = place(tmp_path, text), directory(PAIR)
    dialled = [addresses.dial(nodes[name], nodes["bs0"]) for name in ("bs1", "users1")]
    assert (dialled, addresses.listen["bs0"]) == (
        ["10.0.0.1:7000", "192.0.2.1:7000"],
        "0.0.0.0:7000",
    )


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('bs0 = { backhaul = "a" }', "hosts.bs0: .*air"),
        ('bs0 = { backhual = "a", air = "b" }', "did you mean backhaul"),
        ('bs0 = { backhaul = "a:1", air = "b:2" }', "one port"),
        ('bs0 = { backhaul = "127.0.0.1", air = "b" }', "bs0 is on loopback"),
        ('monitor = { backhaul = "a", air = "b" }', "only a BS"),
    ],
)
def test_a_bad_pair_of_addresses_is_named(tmp_path, entry, cause):
    with pytest.raises(InputError, match=cause):
        place(tmp_path, f'default = "lab"\n[hosts]\n{entry}')
