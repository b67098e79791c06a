"""The pytest plugin. Every project's test run loads it, so it imports Cellbeam only on use.

It stands apart from `testbed`, a name that such a project may have for a module of its own.
Its entry point imports it ahead of pytest, and it has no asserts, so: PYTEST_DONT_REWRITE
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from testbed import Network


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("cellbeam").addoption(
        "--cellbeam-require-netem",
        action="store_true",
        help="fail, and do not skip, where real tc-netem cannot be had",
    )


@pytest.fixture(scope="session")
def cellbeam_network(pytestconfig: pytest.Config) -> "Callable[..., Network]":
    """Makes a `testbed.Network`, from the same arguments. Use it with `async with`.

    With `backend="netem"`, it skips the test where that cannot be had, and says why.
    """
    from testbed import NetemUnavailableError, Network
    from testbed.lab.machine import require_netem

    def make(source: Any, **options: Any) -> Network:
        __tracebackhide__ = True  # a skip then names the test's own line
        network = Network(source, **options)
        if network.backend == "netem":
            try:
                require_netem(sum(name.startswith("bs") for name in network.nodes))
            except NetemUnavailableError as error:
                if pytestconfig.getoption("--cellbeam-require-netem"):
                    raise
                pytest.skip(str(error))
        return network

    return make
