"""The releases' nodes and today's, as real processes in one network."""

import pytest

from tests.helpers.commands import cellbeam, cellbeam_json, strict_json, wait_until
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.release import (
    DATA,
    FIRST,
    SECOND,
    SECOND_DATA,
    released_environment,
    released_folders,
)

NODES = ("bs0", "bs1", "users0", "users1")
TO_A_VERDICT = "--no-dashboard", "--until-optimal", "--timeout=60", "--json"


def environment(releases, name):
    return released_environment(releases[name]) if name in releases else None


def assert_reaches_the_optimum(network, releases, scenario=DATA / "scenario.toml"):
    """`releases` names the commit of each node that does not run today's code."""
    optimum_w = cellbeam_json("solve", scenario)["total_power_w"]
    nodes = [name for name in network.names if name != "monitor"]

    def is_at_optimum():
        """The monitor stops at its first verdict, which may come before the last event."""
        done = network.run("monitor", *TO_A_VERDICT, env=environment(releases, "monitor"))
        report = strict_json(done.stdout)
        assert report["status"] == "optimal", report["reason"]
        # So the old code really ran.
        assert ("duals_by" not in report) == (releases.get("monitor") == FIRST)
        return report["total_power_w"] == pytest.approx(optimum_w, rel=1e-4)

    for name in nodes:
        network.start(name, env=environment(releases, name))
    wait_until(is_at_optimum)
    assert not [line for name in nodes for line in network.log(name) if line["event"] == "dropped"]


@pytest.mark.parametrize("old", ["bs0", "users0 users1", "bs0 bs1", "monitor", " ".join(NODES), ""])
def test_on_the_first_releases_folders(tmp_path, old):
    with Deployed(released_folders(tmp_path)) as network:
        assert_reaches_the_optimum(network, dict.fromkeys(old.split(), FIRST))


@pytest.mark.parametrize("old", ["bs0 users1", "bs1 users0 monitor"])
def test_on_the_second_releases_folders(tmp_path, old):
    with Deployed(released_folders(tmp_path, SECOND)) as network:
        releases = dict.fromkeys(old.split(), SECOND)
        assert_reaches_the_optimum(network, releases, SECOND_DATA / "scenario.toml")


@pytest.mark.parametrize("monitor", [{}, {"monitor": FIRST}, {"monitor": SECOND}], ids=str)
def test_all_three_versions_on_todays_folders(tmp_path, monitor):
    """Each version has a BS, which serves the users of another."""
    scenario, folder = tmp_path / "three.toml", tmp_path / "net"
    scenario.write_text('layout = {shape = "hexagonal", cells = 3}\ndrop.users_per_cell = 2\n')
    flags = "--out", folder, "--base-port", free_base_port(4), "--no-operator"
    cellbeam("deploy", scenario, *flags, check=True)
    releases = {"bs0": FIRST, "bs1": SECOND, "users0": SECOND, "users2": FIRST} | monitor
    with Deployed(folder) as network:
        assert_reaches_the_optimum(network, releases, scenario)


@pytest.mark.parametrize("old", ["bs0 users1", "bs1 users0 monitor"])
def test_a_blind_monitor_adds_up_max_min_from_both_versions(tmp_path, old):
    releases = dict.fromkeys(old.split(), SECOND)
    with Deployed(released_folders(tmp_path, SECOND, "blind")) as network:
        for name in NODES:
            network.start(name, env=environment(releases, name))
        done = network.run("monitor", *TO_A_VERDICT, env=environment(releases, "monitor"))
    report, stored = (
        strict_json(done.stdout),
        strict_json((SECOND_DATA / "max-min.json").read_text()),
    )
    assert (report["status"], report["certified_on"]) == ("optimal", "reported_channels")
    assert report["target_margin_db"] == pytest.approx(stored["target_margin_db"], abs=0.01)


def test_either_operator_controls_the_nodes_of_both_versions(tmp_path):
    releases = {"bs0": SECOND, "users1": SECOND}
    with Deployed(released_folders(tmp_path, SECOND)) as network:
        for name in network.names:
            network.start(name, env=environment(releases, name))

        def control(line, release=None):
            env = release and released_environment(release)
            done = cellbeam("control", network.path("operator"), *line.split(), "--json", env=env)
            assert done.returncode == 0, done.stdout + done.stderr
            return strict_json(done.stdout)

        for name in network.names:
            network.wait_for_log(name, "started")
        assert control("target Ash -4 --timeout 60", SECOND)["taken_by"] == ["users0"]
        assert control("target 2 -5 --timeout 60")["taken_by"] == ["users1"]
        for release in (SECOND, None):
            taken = control("impair --delay-ms 2 --jitter-ms 1 --loss 0.01", release)
            assert (sorted(taken["taken_by"]), taken["not_taken_by"]) == (["bs0", "bs1"], {})
        old, new = control("status --timeout 60", SECOND), control("status --timeout 60")
    assert new.keys() >= old.keys()
    for nodes in (old["nodes"], new["nodes"]):
        assert nodes["bs1"].keys() >= old["nodes"]["bs0"].keys()
        assert nodes["users0"].keys() >= old["nodes"]["users1"].keys()
        users = nodes["users0"]["users"] + nodes["users1"]["users"]
        assert [user["sinr_target_db"] for user in users] == [-4, -3, -5]
        assert users[0].keys() >= old["nodes"]["users1"]["users"][0].keys()
