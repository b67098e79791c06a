"""Writes the folder of every node, keeping the keys that are already there."""

from collections.abc import Collection
from pathlib import Path

from cellbeam.errors import InputError, listed, printable
from cellbeam.files.validation import naming
from cellbeam.scenarios.scenario import Scenario
from protocol.runtime.config import read_key_file
from testbed.deploy.earlier import read_earlier, with_additions, with_earlier_keepalive
from testbed.deploy.folders import NODE_FILE, node_file_text, write_node_folder
from testbed.deploy.plan import SECRET_KEY_FILE, Addresses, new_secret_keys, plan_nodes
from testbed.deploy.radios import with_radio_socket


def write_deployment(
    scenario: Scenario,
    addresses: Addresses,
    folder: Path,
    *,
    new_keys: bool = False,
    new_key_for: Collection[str] = (),
    operator: bool = False,
    radio_sockets: bool = False,
) -> tuple[dict[str, Path], int]:
    """Returns each node's `node.toml`, and how many keys were kept."""
    with naming(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError("is a file, not a directory")
    keys, kept = new_secret_keys(scenario.problem, operator=operator), {}
    for name in {*new_key_for} - keys.keys():
        raise InputError(f"--new-key: there is no {printable(name)}; there are {listed([*keys])}")
    for name in [name for name in keys if not new_keys and name not in new_key_for]:
        key_path = folder / name / SECRET_KEY_FILE
        with naming(key_path):
            exists = key_path.exists()
            if not exists and (folder / name / NODE_FILE).exists():
                raise InputError(
                    f"is missing; put it back, or give --new-key {name}, or --new-keys for all"
                )
        if exists:
            kept[name] = read_key_file(key_path)
    earlier = read_earlier(folder, strict=not new_keys)
    plans = plan_nodes(with_earlier_keepalive(scenario, earlier), addresses, keys | kept)
    if radio_sockets:
        plans = {n: with_radio_socket(plan, addresses, folder / n) for n, plan in plans.items()}
    plans = {name: with_additions(plan, earlier) for name, plan in plans.items()}
    for plan in plans.values():
        node_file_text(plan.file)  # so that a refusal leaves the folders as they were
    return {name: write_node_folder(plan, folder / name) for name, plan in plans.items()}, len(kept)
