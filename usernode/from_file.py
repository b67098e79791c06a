"""A user node as its `node.toml` describes it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cellbeam.arrays import Mask
from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from cellbeam.problem import outline
from cellbeam.scenarios.timeline import Timeline
from protocol.peers import bs_index, bs_name
from protocol.runtime.config import NodeFile, read_timeline
from usernode.fed_radio import FedRadio
from usernode.node import UserNode


def build_user_node(file: NodeFile, path: Path, seed: int) -> UserNode:
    """A user node with the emulated radio."""
    if file.channels is None:
        with naming(path):
            raise InputError("radio: with no channels to emulate one from, give a [radio] table")
    script = _script(file, path)
    return UserNode(file.name, file.settings, file.peers, seed, file.users or (), script)


def build_fed_user_node(file: NodeFile, path: Path, seed: int) -> UserNode:
    """A user node for a real radio. From a channel file it takes all but the matrices."""
    script, users = _script(file, path), file.users or ()
    radio = FedRadio(users, script.problem.noise_w, _stations(file), file.settings)
    return UserNode(file.name, file.settings, file.peers, seed, users, script, radio)


def _stations(file: NodeFile) -> list[int]:
    return sorted(bs_index(peer.name) for peer in file.peer if peer.role == "bs")


def _script(file: NodeFile, path: Path) -> Timeline:
    script = _outlined(file, path) if file.channels is None else read_timeline(file, path)
    for bs in script.problem.serving_bs:
        if bs_name(bs) not in file.peers:
            with naming(path):
                raise InputError(f"peer: {bs_name(bs)} serves a user here, but is not listed")
    return script


def _outlined(file: NodeFile, path: Path) -> Timeline:
    assert not (file.serving_bs is None or file.sinr_target_db is None or file.noise_w is None)
    count, bs_count = len(file.users or ()), max(_stations(file), default=0) + 1
    with naming(path):
        if not count:
            raise InputError("users: the list is empty")
        if np.ndim(file.serving_bs) and np.size(file.serving_bs) != count:
            raise InputError(f"serving_bs: give one value, or one for each of the {count} users")
        serving_bs = np.broadcast_to(file.serving_bs, count)
        allowed_bs = (
            None if file.allowed_bs is None else _allowed_bs(file.allowed_bs, bs_count, count)
        )
        antennas, levels = np.ones(bs_count, dtype=np.intp), (file.sinr_target_db, file.noise_w)
        return Timeline(outline(antennas, serving_bs, *levels, allowed_bs=allowed_bs), file.event)


def _allowed_bs(lists: Sequence[Sequence[int]], bs_count: int, user_count: int) -> Mask:
    if len(lists) != user_count:
        raise InputError(f"allowed_bs: give a list for each of the {user_count} users")
    for place, stations in enumerate(lists):
        for bs in {*stations} - {*range(bs_count)}:
            raise InputError(f"allowed_bs[{place}]: {bs_name(bs)} is not among the peers")
    return np.array([np.isin(np.arange(bs_count), stations) for stations in lists]).T
