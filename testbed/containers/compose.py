"""Writes a Compose file that suits both `docker compose` and `docker-compose` 1.29."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

from cellbeam.files.text import read_text
from cellbeam.files.validation import naming
from cellbeam.scenarios.scenario import Scenario
from protocol.peers import OPERATOR, Peer
from protocol.runtime.config import COMMANDS
from testbed.containers import layout
from testbed.containers.snapshot import write_snapshot
from testbed.deploy.folders import NODE_FILE
from testbed.deploy.plan import directory

COMPOSE_FILE = "docker-compose.yml"
SOURCE_VARIABLE = "CELLBEAM_SOURCE"

_SNAPSHOT = "cellbeam-network"
_NODE_PATH = f"/node/{NODE_FILE}"

# As text, since a YAML writer could give it neither comments nor named anchors.
_TEMPLATE = """
x-impairment: &impairment
{impairment}

x-node: &node
  image: {image}
  pull_policy: never
  labels: {{cellbeam.network: "{identity}"}}  # another network gets new containers
  depends_on:
    keys: {{condition: service_completed_successfully}}
  restart: on-failure
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  # The name of a stopped peer then fails at once, and is never asked of an outside server.
  dns: [127.0.0.1]
  dns_search: [.]

services:
  # Makes the keys that are missing, gives each node its folder, and ends.
  keys:
    image: {image}
    pull_policy: never
    build:
      context: ${{{source_variable}:-.}}
      args: [BASE_IMAGE]
    command: {keys_command}
    environment: *impairment
    user: "0:0"
    network_mode: none
    read_only: true
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE]
    volumes:
{keys_volumes}

{services}
  # Not started by `up`. Try: docker compose run --rm operator status
  operator:
    image: {image}
    pull_policy: never
    profiles: [control]
    entrypoint: ["cellbeam", "control", "{node_path}"]
    command: [status]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    dns: [127.0.0.1]
    dns_search: [.]
    volumes: ["operator:/node:ro"]
    networks: [telemetry]

networks:
  backhaul: {{internal: true}}
  air: {{internal: true}}
  telemetry: {{internal: true}}
  dashboard: {{}}  # an internal network can publish no port

volumes:
{volumes}
"""


def write_compose(scenario: Scenario, builtin: str | None, folder: Path) -> Path:
    """`builtin` names the scenario if the image has it as it is. Otherwise it goes in `folder`."""
    path = folder / COMPOSE_FILE
    layout.require_replaceable(path)
    identity = builtin or write_snapshot(scenario, folder / _SNAPSHOT)
    text = _compose_text(directory(scenario.problem), builtin, identity)
    with naming(path):
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    return path


def source_checkout() -> Path | None:
    """Where the image can be built from. An installed wheel has no Dockerfile."""
    root = Path(__file__).resolve().parents[2]
    return root if (root / "Dockerfile").is_file() and (root / "pyproject.toml").is_file() else None


def record_source(source: Path, folder: Path) -> None:
    """Writes the clone's path to `.env`, so that the Compose file is the same on every machine."""
    path = folder / ".env"
    before = read_text(path) if path.exists() else ""
    is_set = re.search(rf"^\s*(export\s+)?{SOURCE_VARIABLE}\s*=", before, re.MULTILINE)
    if folder.resolve() != source and not is_set:
        gap = "\n" if before and not before.endswith("\n") else ""
        quoted = str(source).replace("'", r"\'")
        with naming(path):  # the whole file, since it may have been in another encoding
            path.write_text(f"{before}{gap}{SOURCE_VARIABLE}='{quoted}'\n", encoding="utf-8")


def _compose_text(nodes: Mapping[str, Peer], builtin: str | None, identity: str) -> str:
    volumes = [*nodes, OPERATOR]
    mounts = [f"{name}:/nodes/{name}" for name in volumes]
    if builtin is None:
        mounts.append(f"./{_SNAPSHOT}:/{_SNAPSHOT}:ro,z")
    make_keys = ["python", "-m", "testbed.containers.make_keys", builtin or f"/{_SNAPSHOT}"]
    variables = layout.IMPAIRMENT_ENVIRONMENT.items()
    return layout.header("compose") + _TEMPLATE.format(
        impairment="\n".join(f"  {variable}: {value}" for variable, value in variables),
        image=layout.IMAGE,
        identity=identity,
        source_variable=SOURCE_VARIABLE,
        keys_command=json.dumps([*make_keys, "/nodes"]),
        keys_volumes="\n".join(f"      - {mount}" for mount in mounts),
        services="\n".join(map(_service, nodes.values())),
        volumes="\n".join(f"  {name}: {{}}" for name in volumes),
        node_path=_NODE_PATH,
    )


def _service(node: Peer) -> str:
    program, arguments = (
        COMMANDS[node.role].split(),
        [_NODE_PATH, "--health-file", layout.HEALTH_FILE],
    )
    command = [*program, *arguments]
    networks = [
        f"  {network}: {{aliases: [{layout.alias(node.name, network)}]}}"
        for network in layout.NETWORKS[node.role]
    ]
    own = ['security_opt: ["no-new-privileges:true"]']
    if node.role == "bs":
        command = [*layout.START_BS, *arguments, "--shape", layout.alias(node.name, "backhaul")]
        own = ["environment: *impairment", "cap_add: [NET_ADMIN]"]
    elif node.role == "monitor":
        command += layout.MONITOR_OPTIONS
        own.append('ports: ["127.0.0.1:${CELLBEAM_DASHBOARD_PORT:-8400}:8400"]')
        networks.append("  dashboard: {}")
    lines = [
        "<<: *node",
        f"command: {json.dumps(command)}",
        *own,
        f'volumes: ["{node.name}:/node:ro"]',
        "networks:",
        *networks,
        "healthcheck:",
        f"  test: {json.dumps(['CMD', *program, *arguments, '--health'])}",
        "  interval: 30s",
    ]
    return f"  {node.name}:\n" + "".join(f"    {line}\n" for line in lines)
