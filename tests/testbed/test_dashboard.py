"""The dashboard's data and server, fed by simulated networks."""

import asyncio
import re
import socket
import time
import urllib.request
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cellbeam import load, solve
from cellbeam.errors import InputError
from cellbeam.loading import load_scenario
from testbed.dashboard import port as ports
from testbed.dashboard.server import Rationed, serving
from tests.helpers.commands import cellbeam, strict_json
from tests.helpers.dashboards import (
    MARKUP_NAME,
    NAMED_PAIR,
    Watched,
    lone_monitor_file,
    serving_command,
)


@pytest.fixture(scope="module")
def named_pair(tmp_path_factory):
    path = tmp_path_factory.mktemp("named") / "named.toml"
    path.write_text(NAMED_PAIR, encoding="utf-8")
    return Watched(load_scenario(path), 1.0)


async def text_of(client, path):
    response = await client.get(path)
    assert response.status == 200
    return await response.text()


def test_a_settled_network_shows_the_central_optimum():
    watched, optimum = Watched("pair", 1.0), solve(load("pair"))
    assert watched.pulse["verdict"]["status"] == "optimal"
    users, history = watched.picture["users"], watched.picture["history"]
    assert [user["power_w"] for user in users] == pytest.approx(optimum.power_w, rel=1e-3)
    assert [line[-1] for line in history["duals"]] == pytest.approx(optimum.duals, rel=1e-3)
    assert history["lower_bound_w"][-1] == pytest.approx(optimum.total_power_w, rel=1e-3)
    assert {user["state"] for user in users} == {"met"}
    assert watched.pulse["link_counts"] == {"fresh": 1}


def test_rates_are_those_on_the_wire():
    watched, senders = Watched("pair", 2.0), []
    watched.simulation.taps.append(lambda sender, to, _: to and senders.append(sender))
    watched.run_until(8.0)
    for name, node in watched.nodes.items():
        assert node["rates_per_s"][0] == pytest.approx(senders.count(name) / 6, rel=0.15)


def test_a_crashed_station_turns_silent_then_gone_then_healthy():
    watched = Watched("pair", 1.0, forget_s=4.0)
    watched.simulation.crash("bs1")
    watched.run_until(3.5)
    assert [n for n, node in watched.nodes.items() if node["health"] != "healthy"] == ["bs1"]
    assert watched.nodes["bs1"]["health"] == "silent"
    assert watched.pulse["link_counts"] == {"stale": 1}
    assert watched.pulse["verdict"]["sentence"].startswith("1 node stopped reporting")
    # Its last word must not pass for the present.
    assert [user["state"] for user in watched.picture["users"][2:]] == ["unknown"] * 2
    assert not any("lobe" in user for user in watched.picture["users"][2:])
    watched.run_until(6.0)
    assert watched.nodes["bs1"]["health"] == "gone"
    watched.simulation.start("bs1")
    watched.run_until(9.0)
    assert watched.pulse["verdict"]["status"] == "optimal"
    assert min(watched.nodes["bs1"]["rates_per_s"]) > 0


def test_a_cut_backhaul_is_stale_between_healthy_nodes():
    watched = Watched("pair", 2.0, loss=1.0)
    assert {node["health"] for node in watched.nodes.values()} == {"healthy"}
    assert watched.pulse["link_counts"] == {"stale": 1}


async def test_an_infeasible_network_is_strict_json_with_the_nodes_own_duals():
    watched = Watched(load("square").with_targets(10), 1.0)
    async with watched.client() as client:
        state = strict_json(await text_of(client, "/state"))
    assert state["pulse"]["verdict"]["status"] == "infeasible"
    assert state["pulse"]["verdict"]["lower_bound_w"] is None
    users = state["picture"]["users"]
    assert any(user["in_conflict"] for user in users)
    own_duals = watched.simulation.monitor.telemetry["bs0"].duals
    assert [user["dual"] for user in users[:4]] == pytest.approx(own_duals, rel=1e-3)


async def test_a_picture_is_sent_only_to_those_who_lack_it(named_pair):
    async with named_pair.client() as client:
        picture = strict_json(await text_of(client, "/state?seen=old"))["picture"]
        again = strict_json(await text_of(client, f"/state?seen={picture['revision']}"))
    assert picture["users"][0]["name"] == MARKUP_NAME
    assert again["picture"] is None


async def test_metrics_parse_and_agree_with_the_solver(named_pair):
    async with named_pair.client() as client:
        families = text_string_to_metric_families(await text_of(client, "/metrics"))
    samples = [sample for family in families for sample in family.samples]

    def values(name, label):
        return {s.labels.get(label): s.value for s in samples if s.name == f"cellbeam_{name}"}

    problem = named_pair.simulation.scenario.problem
    optimum = solve(problem)
    assert values("power_watts", "")[None] == pytest.approx(optimum.total_power_w, rel=1e-4)
    duals = dict(zip(problem.user_names, optimum.duals, strict=True))
    assert values("user_dual", "name") == pytest.approx(duals, rel=1e-3)
    assert [status for status, on in values("status", "status").items() if on] == ["optimal"]
    assert values("node_healthy", "node") == dict.fromkeys(named_pair.nodes, 1)
    assert values("node_backhaul_bytes_total", "node")["bs0"] > 0


async def test_the_page_is_whole_without_the_internet(named_pair):
    async with named_pair.client() as client:
        waiting, seen = ["/"], set()
        while waiting:
            seen.add(path := waiting.pop())
            text = await text_of(client, path)
            assert set(re.findall(r"https?://[^/]+", text)) <= {"http://www.w3.org"}
            names = re.findall(r'(?:src=|href=|from )"(?:\./)?([^"]+)"', text)
            waiting += {f"/{name}" for name in names} - seen
    assert {"/main.js", "/axes.js", "/style.css"} <= seen


async def test_it_only_shows_and_only_under_its_own_name(named_pair):
    async with named_pair.client() as client:
        assert (await client.post("/state")).status == 405
        assert (await client.get("/server.py")).status == 404
        statuses = {"localhost:9": 200, "[::1]:9": 200, "monitor:9": 200, "site.example": 403}
        for host, status in statuses.items():
            assert (await client.get("/state", headers={"Host": host})).status == status


async def test_a_caller_that_speaks_no_http_leaves_no_traceback(named_pair, caplog):
    port = ports.open_dashboard_port("127.0.0.1:0")
    async with serving(named_pair.view, port, lambda: 1.0):
        reader, writer = await asyncio.open_connection(*port.getsockname())
        writer.write(b"GET / HTTP/1.1\r\nno header\r\n\r\n")
        assert b" 400 " in await reader.readline()
        writer.close()
    assert not caplog.records


def test_a_dear_answer_is_made_only_on_demand_and_seldom(monkeypatch):
    clock = {"now_s": 0.0, "worked_s": 0.0}
    monkeypatch.setattr(time, "monotonic", lambda: clock["now_s"])
    monkeypatch.setattr(time, "thread_time", lambda: clock["worked_s"])
    answer = Rationed(lambda: clock.update({key: at_s + 0.2 for key, at_s in clock.items()}))
    assert clock["worked_s"] == 0
    while clock["now_s"] < 100:
        answer()
        clock["now_s"] += 0.01
    assert 4 < clock["worked_s"] < 5.3


def test_the_default_port_gives_way(monkeypatch):
    def port_taken(reserved=range(0)):
        with ports.open_dashboard_port(None, reserved) as port:
            assert port.getsockname()[0] == "127.0.0.1"
            return port.getsockname()[1]

    with socket.create_server(("127.0.0.1", 0)) as holder:
        default = holder.getsockname()[1]
        monkeypatch.setattr(ports, "DEFAULT_PORT", default)
        assert port_taken() != default
    assert port_taken() == default
    assert port_taken(range(default, default + 1)) != default


@pytest.mark.parametrize("address", ["8400", "localhost", ":0", "127.0.0.1:70000", "a b:80", ""])
def test_a_bad_address_names_its_flag(address):
    with pytest.raises(InputError, match=r"^--dashboard-address: "):
        ports.open_dashboard_port(address)


def test_a_deployed_monitor_serves_before_any_node_is_up(tmp_path):
    node_file = lone_monitor_file("pair", tmp_path / "net")
    arguments = "monitor", node_file, "--dashboard-address", "127.0.0.1:0"
    with serving_command(tmp_path / "log", *arguments) as (monitor, url):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{url}state") as response:
            verdict = strict_json(response.read())["pulse"]["verdict"]
        assert verdict["sentence"] == "Waiting to hear from 4 nodes."
        second = cellbeam("run", "pair", "--dashboard-address", urlsplit(url).netloc)
        assert second.returncode == 2
        assert "already in use" in second.stderr
        monitor.terminate()
        assert monitor.wait(60) == 0
