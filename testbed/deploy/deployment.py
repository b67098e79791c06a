"""Writes the folder of every node, keeping the keys that are already there."""

from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from cellbeam.scenarios.scenario import Scenario
from protocol.runtime.config import read_key_file
from testbed.deploy.folders import NODE_FILE, node_file_text, write_node_folder
from testbed.deploy.plan import SECRET_KEY_FILE, Addresses, new_secret_keys, plan_nodes


def write_deployment(
    scenario: Scenario, addresses: Addresses, folder: Path, *, new_keys: bool = False
) -> tuple[dict[str, Path], int]:
    """Returns each node's `node.toml`, and how many keys were kept."""
    with naming(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError("is a file, not a directory")
    keys, kept = new_secret_keys(scenario.problem), {}
    for name in () if new_keys else keys:
        key_path = folder / name / SECRET_KEY_FILE
        with naming(key_path):
            exists = key_path.exists()
            if not exists and (folder / name / NODE_FILE).exists():
                raise InputError("is missing; put it back, or give --new-keys to replace them all")
        if exists:
            kept[name] = read_key_file(key_path)
    plans = plan_nodes(scenario, addresses, keys | kept)
    for plan in plans.values():
        node_file_text(plan.file)  # so that a refusal leaves the folders as they were
    return {name: write_node_folder(plan, folder / name) for name, plan in plans.items()}, len(kept)
