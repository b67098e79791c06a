"""Turns a node's plan into one for a real radio behind a socket."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import zmq

from protocol.addresses import is_loopback, split_address
from protocol.runtime.config import NodeFile, RadioTable
from testbed.deploy.plan import Addresses, NodePlan

_SOCKET_FILE = "radio.sock"


def with_radio_socket(plan: NodePlan, addresses: Addresses, node_folder: Path) -> NodePlan:
    """A user node keeps all but what emulates its channels: the matrices, and users' moves."""
    if plan.file.role not in ("bs", "users"):
        return plan
    values = dict(plan.file) | {"radio": RadioTable(socket=_socket(addresses, node_folder))}
    # The host of a protected receiver keeps its file, which holds that receiver's matrices.
    if plan.channels is not None and plan.channels.constraints:
        return replace(plan, file=NodeFile.model_validate(values))
    if (users := plan.channels) is not None:
        values |= {
            "channels": None,
            "channel": None,
            "event": [event for event in plan.file.event if event.action != "move"],
            "serving_bs": tuple(users.serving_bs.tolist()),
            "sinr_target_db": tuple(users.sinr_target_db.tolist()),
            "noise_w": tuple(users.noise_w.tolist()),
        }
        if users.allowed_bs is not None:
            values["allowed_bs"] = [np.flatnonzero(each).tolist() for each in users.allowed_bs.T]
    return replace(plan, file=NodeFile.model_validate(values), channels=None)


def radio_address(file: NodeFile, node_folder: Path) -> str | None:
    """What the radio's program connects to, if it is to call a socket."""
    socket = file.radio.socket if file.radio else None
    if socket is None or not socket.startswith("ipc://"):
        return socket
    return f"ipc://{node_folder / socket.removeprefix('ipc://')}"


def _socket(addresses: Addresses, node_folder: Path) -> str:
    """Beside `node.toml`, unless the node will run from a folder too deep for a socket."""
    runs_here = all(is_loopback(split_address(place)[0]) for place in addresses.listen.values())
    path = os.fsencode(node_folder.absolute() / _SOCKET_FILE)
    if runs_here and len(path) > zmq.IPC_PATH_MAX_LEN > 0:
        digest = hashlib.sha256(path).hexdigest()[:12]
        return f"ipc:///tmp/cellbeam-{digest}-{node_folder.name}.sock"
    return f"ipc://{_SOCKET_FILE}"
