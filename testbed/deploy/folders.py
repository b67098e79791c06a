"""A node's folder: all that it needs to run, and no other node's secret."""

import os
from pathlib import Path

import tomli_w

from cellbeam.errors import InputError
from cellbeam.files.atomic import replacing
from cellbeam.files.problems import write_npz
from cellbeam.files.text import MAX_TEXT_BYTES
from cellbeam.files.validation import naming
from cellbeam.problem import Problem
from protocol.runtime.config import NodeFile
from testbed.deploy.plan import CHANNELS_FILE, SECRET_KEY_FILE, NodePlan

NODE_FILE = "node.toml"


def write_node_folder(plan: NodePlan, folder: Path) -> Path:
    """Returns the path of its `node.toml`."""
    with naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _write_secret(folder / SECRET_KEY_FILE, f"{plan.secret_key.hex()}\n")
    return write_public_files(plan.file, plan.channels, folder)


def write_public_files(file: NodeFile, channels: Problem | None, folder: Path) -> Path:
    """All but the key. Returns the path of `node.toml`."""
    text = node_file_text(file)
    with naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if channels is not None:
            write_npz(channels, folder / CHANNELS_FILE)
        with replacing(folder / NODE_FILE) as fresh:  # a running node may read it at any time
            fresh.write(text.encode())
    return folder / NODE_FILE


def node_file_text(file: NodeFile) -> str:
    """Raises InputError if the node would refuse to read it."""
    values = file.model_dump(mode="json", exclude_none=True)
    values["settings"] = file.settings.for_file()
    text = tomli_w.dumps({key: value for key, value in values.items() if value != []})
    if (size_bytes := len(text.encode())) > MAX_TEXT_BYTES:
        raise InputError(
            f"{file.name}'s {NODE_FILE} would take {size_bytes:,} bytes, and a node reads at most "
            f"{MAX_TEXT_BYTES:,}; give the scenario fewer events, or fewer points in path_m"
        )
    return text


def _write_secret(path: Path, text: str) -> None:
    # By way of a new file, so that the key is never readable by others and never half written.
    fresh = path.with_name(f"{path.name}.new")
    fresh.unlink(missing_ok=True)
    with os.fdopen(os.open(fresh, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(text)
    fresh.replace(path)
