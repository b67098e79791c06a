"""A node's key: whether it is safe, and how a new node makes itself known."""

import os
import secrets
from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from protocol.addresses import is_loopback, split_address
from protocol.runtime.config import NodeFile, read_key_file
from protocol.transport.sockets import public_key


def require_keys_beyond_loopback(file: NodeFile, path: Path) -> None:
    if file.secret_key_file is not None:
        return
    addresses = {"listen": file.listen}
    for index, peer in enumerate(file.peer):
        addresses[f"peer[{index}].address"] = peer.address if file.dials(peer) else None
    for key, address in addresses.items():
        if address and not is_loopback(split_address(address)[0]):
            with naming(path):
                raise InputError(
                    f"{key}: {address} is beyond loopback and there are no keys, so anyone "
                    "could steer this node; deploy with keys, or give --insecure"
                )


def key_is_exposed(file: NodeFile, path: Path) -> bool:
    """Whether every account on this host can read it, as after a careless copy."""
    name = file.secret_key_file
    return name is not None and bool((path.parent / name).stat().st_mode & 0o004)


def introduction(file: NodeFile, path: Path) -> str:
    """The `[[peer]]` table by which a BS trusts this user node. Makes its key if it has none."""
    if file.secret_key_file is None:
        with naming(path):
            raise InputError("secret_key_file: missing, so this node has no key to introduce")
    key_path = path.parent / file.secret_key_file
    with naming(key_path):
        if not key_path.exists():
            descriptor = os.open(key_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w") as key_file:
                key_file.write(f"{secrets.token_hex(32)}\n")
    key = public_key(read_key_file(key_path)).hex()
    # The empty line keeps it valid after a file that lacks its last line end.
    return f'\n[[peer]]\nname = "{file.name}"\nrole = "{file.role}"\npublic_key = "{key}"'
