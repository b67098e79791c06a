"""A scenario on its way into a container: a monitor's folder with no keys and no peers.

That holds the whole truth, with the flags applied, whatever kind of file it came from.
"""

import hashlib
from dataclasses import replace
from pathlib import Path

from cellbeam.files.validation import naming
from cellbeam.scenarios.scenario import Scenario
from protocol.peers import MONITOR
from protocol.runtime.config import read_node_file, read_timeline
from testbed.containers.layout import container_addresses
from testbed.deploy.folders import NODE_FILE, write_public_files
from testbed.deploy.plan import CHANNELS_FILE, fitted_settings, new_secret_keys, plan_nodes


def write_snapshot(scenario: Scenario, folder: Path) -> str:
    """Returns a digest of what it wrote."""
    problem = scenario.problem
    sighted = replace(scenario, settings=scenario.settings.model_copy(update={"blind": False}))
    plan = plan_nodes(sighted, container_addresses(problem), new_secret_keys(problem))[MONITOR]
    settings = fitted_settings(scenario)
    file = plan.file.model_copy(update={"secret_key_file": None, "peer": [], "settings": settings})
    write_public_files(file, plan.channels, folder)
    with naming(folder):
        contents = (folder / NODE_FILE).read_bytes() + (folder / CHANNELS_FILE).read_bytes()
    return hashlib.sha256(contents).hexdigest()[:16]


def read_snapshot(folder: Path) -> Scenario:
    file = read_node_file(folder / NODE_FILE, "monitor")
    timeline = read_timeline(file, folder / NODE_FILE)
    return Scenario(timeline.problem, file.settings, timeline.model, events=timeline.events)
