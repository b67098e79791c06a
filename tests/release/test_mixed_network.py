"""The release's nodes and today's, as real processes in one network."""

import pytest

from tests.helpers.commands import cellbeam, cellbeam_json, strict_json, wait_until
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.release import DATA, released_environment, released_folders

NODES = ("bs0", "bs1", "users0", "users1")


def assert_reaches_the_optimum(network, old):
    def environment(name):
        return released_environment() if name in old else None

    optimum_w = cellbeam_json("solve", DATA / "scenario.toml")["total_power_w"]

    def is_at_optimum():
        """The monitor stops at its first verdict, which may come before the last event."""
        flags = "--no-dashboard", "--until-optimal", "--timeout=60", "--json"
        done = network.run("monitor", *flags, env=environment("monitor"))
        report = strict_json(done.stdout)
        assert report["status"] == "optimal", report["reason"]
        assert ("duals_by" not in report) == ("monitor" in old)  # so the old code really ran
        return report["total_power_w"] == pytest.approx(optimum_w, rel=1e-4)

    for name in NODES:
        network.start(name, env=environment(name))
    wait_until(is_at_optimum)
    assert not [line for name in NODES for line in network.log(name) if line["event"] == "dropped"]


@pytest.mark.parametrize("old", ["bs0", "users0 users1", "bs0 bs1", "monitor", " ".join(NODES), ""])
def test_on_the_releases_folders(tmp_path, old):
    with Deployed(released_folders(tmp_path)) as network:
        assert_reaches_the_optimum(network, old.split())


def test_on_todays_folders(tmp_path):
    flags = "--out", tmp_path, "--base-port", free_base_port(3), "--no-operator"
    cellbeam("deploy", DATA / "scenario.toml", *flags, check=True)
    with Deployed(tmp_path) as network:
        assert_reaches_the_optimum(network, ["bs1", "users0", "monitor"])
