"""What the benchmarks of real processes share."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cellbeam.scenarios.scenario import Scenario
from testbed.deploy.deployment import write_deployment
from testbed.deploy.hosts_file import place_nodes
from testbed.deploy.plan import directory
from tests.helpers.deployed import Deployed, free_base_port

MIB = 1024**2


@contextmanager
def deployed(scenario: Scenario, *, radio_sockets: bool = False) -> Iterator[Deployed]:
    """The folders that `cellbeam deploy` writes for loopback. No node is started yet."""
    base_port = free_base_port(scenario.problem.bs_count + 1)
    addresses = place_nodes(directory(scenario.problem), base_port, None)
    with tempfile.TemporaryDirectory(prefix="cellbeam-bench-") as folder:
        write_deployment(scenario, addresses, Path(folder), radio_sockets=radio_sockets)
        with Deployed(Path(folder)) as network:
            yield network
