"""Writes a stack for Docker Swarm, in which each node's files reach it as secrets."""

import hashlib
import shlex
from pathlib import Path
from typing import Any

from cellbeam.files.validation import naming
from cellbeam.scenarios.scenario import Scenario
from protocol.peers import Peer
from protocol.runtime.config import COMMANDS
from testbed.containers import layout
from testbed.deploy.deployment import write_deployment
from testbed.deploy.folders import NODE_FILE
from testbed.deploy.plan import CHANNELS_FILE, SECRET_KEY_FILE, directory

STACK_FILE = "stack.yml"

_SECRETS = "/run/secrets"
_MAX_SECRET_BYTES = 500_000  # Swarm refuses 500 KiB


def write_stack(scenario: Scenario, folder: Path, *, new_keys: bool) -> tuple[Path, int]:
    """Returns the stack file, and how many keys were kept."""
    import yaml

    path = folder / STACK_FILE
    layout.require_replaceable(path)
    addresses = layout.container_addresses(scenario.problem)
    _, kept = write_deployment(scenario, addresses, folder, new_keys=new_keys)
    services = {}
    secrets: dict[str, dict[str, str]] = {}
    for name, node in directory(scenario.problem).items():
        names = _file_names(node, is_blind=scenario.settings.blind)
        with naming(folder / name):
            files = {_secret_name(file): file for file in _secret_files(names, folder / name)}
        services[name] = _service(node, names, files)
        secrets |= {secret: {"file": f"./{name}/{file.name}"} for secret, file in files.items()}
    networks = {name: {"driver": "overlay", "internal": True} for name in layout.NETWORKS["bs"]}
    stack = {"version": "3.8", "services": services, "networks": networks, "secrets": secrets}
    with naming(path):
        text = yaml.safe_dump(stack, sort_keys=False, width=1000)
        path.write_text(layout.header("swarm") + text, encoding="utf-8")
    return path, kept


def _file_names(node: Peer, *, is_blind: bool) -> tuple[str, ...]:
    has_channels = node.role == "users" or (node.role == "monitor" and not is_blind)
    return NODE_FILE, SECRET_KEY_FILE, *([CHANNELS_FILE] if has_channels else [])


def _secret_files(names: tuple[str, ...], folder: Path) -> list[Path]:
    """A file too large for one secret is cut into parts."""
    files = []
    for name in names:
        if len(data := (folder / name).read_bytes()) <= _MAX_SECRET_BYTES:
            files.append(folder / name)
            continue
        for number, start in enumerate(range(0, len(data), _MAX_SECRET_BYTES)):
            files.append(folder / f"{name}.{number:04}")
            files[-1].write_bytes(data[start : start + _MAX_SECRET_BYTES])
    return files


def _secret_name(file: Path) -> str:
    """Swarm never changes a secret, so new contents need a new name."""
    return f"{file.parent.name}-{file.name}-{hashlib.sha256(file.read_bytes()).hexdigest()[:8]}"


def _service(node: Peer, names: tuple[str, ...], files: dict[str, Path]) -> dict[str, Any]:
    program, health = COMMANDS[node.role].split(), ["--health-file", layout.HEALTH_FILE]
    is_cut = not {file.name for file in files.values()} >= {*names}
    arguments = [f"{'/tmp' if is_cut else _SECRETS}/{NODE_FILE}", *health]
    command = [*(layout.START_BS if node.role == "bs" else program), *arguments]
    if node.role == "monitor":
        command += layout.MONITOR_OPTIONS
    if is_cut:
        join = " && ".join(f"cat {name}* >/tmp/{name}" for name in names)
        join = f"umask 077 && {join}"
        command = ["sh", "-c", f"cd {_SECRETS} && {join} && exec {shlex.join(command)}"]
    owner = {"uid": str(layout.USER_ID), "gid": str(layout.USER_ID), "mode": 0o400}
    return {
        "image": layout.IMAGE,
        "command": command,
        **({"environment": dict(layout.IMPAIRMENT_ENVIRONMENT)} if node.role == "bs" else {}),
        "secrets": [{"source": name, "target": file.name, **owner} for name, file in files.items()],
        "networks": {
            network: {"aliases": [layout.alias(node.name, network)]}
            for network in layout.NETWORKS[node.role]
        },
        "dns": ["127.0.0.1"],
        "cap_drop": ["ALL"],
        "read_only": True,
        "volumes": [{"type": "tmpfs", "target": "/tmp"}],
        # Swarm gives out a node's address only once it is healthy, so this cannot be rare.
        "healthcheck": {
            "test": ["CMD", *program, *arguments, "--health"],
            "interval": "10s",
            "start_period": "60s",
        },
        "deploy": {"endpoint_mode": "dnsrr"},
    }
