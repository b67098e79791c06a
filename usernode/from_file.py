"""A user node as its `node.toml` describes it."""

from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from protocol.peers import bs_name
from protocol.runtime.config import NodeFile, read_timeline
from usernode.node import UserNode


def build_user_node(file: NodeFile, path: Path, seed: int) -> UserNode:
    script, peers = read_timeline(file, path), file.peers
    for bs in script.problem.serving_bs:
        if bs_name(bs) not in peers:
            with naming(path):
                raise InputError(f"peer: {bs_name(bs)} serves a user here, but is not listed")
    return UserNode(file.name, file.settings, peers, seed, file.users or (), script)
