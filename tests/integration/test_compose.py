"""The Compose testbed, on a real engine."""

import json
import re
import shlex
import urllib.request

import pytest

import cellbeam as library
from testbed.lab.machine import kernel_has_netem
from tests.helpers.commands import cellbeam, wait_until
from tests.integration import tools
from tests.integration.containers import (
    PATIENCE_S,
    compose_project,
    crash,
    fresh_clone,
    inside,
    log_of,
    wait_for_log,
    wait_for_verdict,
)

pytestmark = pytest.mark.testbed

UNCOMPILED = """
import os, sys, bsnode.api, protocol.runtime.process, usernode.api
cached = {name: getattr(module, "__cached__", None) for name, module in sys.modules.copy().items()}
print([name for name, path in cached.items() if path and not os.path.exists(path)])
"""


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose") / "clone"
    variables = fresh_clone(folder)
    yield folder, variables
    # Its layers stay, as Docker's cache for the next run.
    tools.succeeds("docker", "image", "rm", "--no-prune", variables["CELLBEAM_IMAGE"])


def assert_certifies(monitor, problem):
    from tests.helpers.sdp import sdp_total_power_w

    total_w = float(wait_for_verdict(monitor, r"optimal: total power (\S+) W")[1])
    # The log has four digits.
    assert total_w == pytest.approx(sdp_total_power_w(problem), rel=6e-4)


def control(project, *arguments):
    return project.compose("run", "--rm", "-T", "operator", *arguments)


def served(project, route):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{project.dashboard_port}{route}", timeout=60) as page:
        return page.read().decode()


def metric(project, name):
    values = re.findall(
        rf"^cellbeam_{name}{{.*}} (\S+)$", served(project, "/metrics"), re.MULTILINE
    )
    return [float(value) for value in values] or [0.0]


def secret_key(container):
    return inside(container, "cat", "/node/secret.key")


def assert_confined(project, nodes):
    for name, node in nodes.items():
        assert [(m["Name"], m["RW"]) for m in node["Mounts"]] == [(f"{project.name}_{name}", False)]
        networks = {key.rpartition("_")[2] for key in node["NetworkSettings"]["Networks"]}
        assert ("backhaul" in networks) == name.startswith("bs")
        assert ("air" in networks) == (name != "monitor")
        for bindings in node["NetworkSettings"]["Ports"].values():
            assert {binding["HostIp"] for binding in bindings} == {"127.0.0.1"}
    for name in ("bs0", "users0", "monitor"):
        status = inside(nodes[name], "cat", "/proc/1/status")
        assert re.search(r"Uid:(\t10001){4}\n", status)
        assert re.search(r"CapPrm:\t0+\n", status)
        assert "NoNewPrivs:\t1" in status
        assert inside(nodes[name], "stat", "-c", "%a", "/node/secret.key") == "600\n"
        assert inside(nodes[name], *nodes[name]["Config"]["Healthcheck"]["Test"][1:]).startswith(
            "healthy"
        )


def test_a_fresh_clone_reaches_the_optimum_and_again_after_a_bs_is_killed(clone):
    with compose_project(*clone) as project:
        project.compose("up", "--detach")
        nodes = project.containers()
        assert "Made 16 keys" in log_of(nodes.pop("keys"))
        assert len(nodes) == 15
        assert_certifies(nodes["monitor"], problem := library.load("hex7"))
        assert_confined(project, nodes)
        assert "Cellbeam" in served(project, "/")
        assert [name for name, node in nodes.items() if "warning" in log_of(node)] == []
        assert inside(nodes["bs0"], "python", "-c", UNCOMPILED) == "[]\n"

        assert control(project, "impair", "--delay-ms", "150").count(" took it") == 7
        assert "users0 took it" in control(project, "target", "0", "-4.5")
        problem = problem.with_targets([-4.5, *problem.sinr_target_db[1:]])
        wait_until(lambda: min(metric(project, "link_round_trip_seconds")) > 0.299, PATIENCE_S)
        wait_until(lambda: metric(project, "user_sinr_target_db")[0] == -4.5, PATIENCE_S)
        assert_certifies(nodes["monitor"], problem)
        after = project.containers()
        for name, node in nodes.items():
            assert (after[name]["Id"], after[name]["State"]["Pid"]) == (
                node["Id"],
                node["State"]["Pid"],
            )

        key = secret_key(nodes["bs3"])
        assert key != secret_key(nodes["bs2"])
        project.compose("kill", "bs3")
        wait_for_verdict(nodes["monitor"], r"not_converged: .*bs3")
        project.compose("start", "bs3")
        assert_certifies(nodes["monitor"], problem)
        assert secret_key(nodes["bs3"]) == key


def test_another_scenario_runs_with_its_backhaul_impaired(clone, tmp_path):
    source, variables = clone
    scenario = tmp_path / "mine.toml"
    scenario.write_text('[layout]\nshape = "pair"\n[drop]\nusers_per_cell = 1\n')
    assert cellbeam("deploy", scenario, "--target", "compose", "--out", tmp_path).returncode == 0
    variables = variables | {"CELLBEAM_SOURCE": str(source), "BACKHAUL_DELAY_MS": "20"}
    with compose_project(tmp_path, variables | {"BACKHAUL_LOSS": "0.01"}) as project:
        project.compose("up", "--detach")
        nodes = project.containers()
        assert_certifies(nodes["monitor"], library.load(scenario))
        for name in ("bs0", "bs1"):
            line = wait_for_log(nodes[name], r".*delay 20 ms ± 0 ms, loss 1 %")[0]
            backhaul = backhaul_interface(project, nodes[name])
            if kernel_has_netem():
                assert f"tc-netem is on the backhaul ({backhaul})" in line
                queues = json.loads(inside(nodes[name], "tc", "-json", "qdisc"))
                assert [queue["dev"] for queue in queues if queue["kind"] == "netem"] == [backhaul]
            else:
                assert "this kernel has no netem" in line
                status = json.loads(control(project, "status", "--json"))["nodes"][name]
                assert status["impairment"]["delay_ms"] == 20
                assert min(status["round_trip_s"].values()) > 0.039
                # Nothing else stands in netem's way: the node's user may change this queue.
                inside(nodes[name], "tc", "qdisc", "replace", "dev", backhaul, "root", "pfifo")


def test_a_reloaded_node_is_restarted_after_a_crash(clone, tmp_path):
    source, variables = clone
    page = (source / "docs" / "control.md").read_text(encoding="utf-8")
    reload = shlex.split(re.search(r"^docker compose (exec .*--reload)$", page, re.MULTILINE)[1])
    assert cellbeam("deploy", "pair", "--target", "compose", "--out", tmp_path).returncode == 0
    with compose_project(tmp_path, variables | {"CELLBEAM_SOURCE": str(source)}) as project:
        project.compose("up", "--detach")
        nodes = project.containers()
        assert_certifies(nodes["monitor"], problem := library.load("pair"))
        assert project.compose(*reload) == "reloaded\n"
        assert "read its files again" in log_of(nodes["bs0"])
        crash(project.containers()["bs0"])
        wait_until(lambda: log_of(nodes["bs0"]).count("info: started") == 2, PATIENCE_S)
        assert project.containers()["bs0"]["RestartCount"] == 1
        assert_certifies(nodes["monitor"], problem)


def backhaul_interface(project, node):
    address = node["NetworkSettings"]["Networks"][f"{project.name}_backhaul"]["IPAddress"]
    return re.search(rf"(eth\d)\s+inet {re.escape(address)}/", inside(node, "ip", "-o", "addr"))[1]
