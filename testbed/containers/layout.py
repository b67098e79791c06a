"""What Compose and Swarm share: the networks, and each node's place on them."""

from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from cellbeam.problem import Problem
from protocol.peers import Peer, Role
from testbed.containers.netem import VARIABLES
from testbed.deploy.plan import Addresses, directory

USER_ID = 10001  # as in the Dockerfile
IMAGE = "${CELLBEAM_IMAGE:-cellbeam}"
HEALTH_FILE = "/tmp/health.json"
MONITOR_OPTIONS = ("--dashboard-address", "0.0.0.0:8400")
START_BS = ("python", "-m", "testbed.containers.start_bs")
IMPAIRMENT_ENVIRONMENT = {variable: f"${{{variable}:-}}" for variable in VARIABLES.values()}
NETWORKS: dict[Role, tuple[str, ...]] = {
    "bs": ("backhaul", "air", "telemetry"),
    "users": ("air", "telemetry"),
    "monitor": ("telemetry",),
    "operator": ("telemetry",),
}

_PORT = 7400
_SIGNATURE = "# Written by `cellbeam deploy"


def alias(name: str, network: str) -> str:
    """A node's own name could resolve on any network that two nodes share. This one cannot."""
    return f"{name}-{network}"


def container_addresses(problem: Problem) -> Addresses:
    def dial(node: Peer, peer: Peer) -> str:
        shared = next(name for name in NETWORKS[node.role] if name in NETWORKS[peer.role])
        return f"{alias(peer.name, shared)}:{_PORT}"

    listeners = [name for name, node in directory(problem).items() if node.role != "users"]
    return Addresses(dict.fromkeys(listeners, f"0.0.0.0:{_PORT}"), dial)


def header(target: str) -> str:
    return f"{_SIGNATURE} --target {target}`, which replaces it each time. See docs/compose.md.\n"


def require_replaceable(path: Path) -> None:
    """A file of this name may well be the user's own."""
    with naming(path.parent):
        if path.parent.exists() and not path.parent.is_dir():
            raise InputError("is a file, not a directory")
    with naming(path):
        if path.exists() and _SIGNATURE.encode() not in path.read_bytes():
            raise InputError("was not written by cellbeam deploy; move it, or give another --out")
