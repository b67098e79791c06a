"""SIGHUP: a running node reads its files again."""

import asyncio
import secrets
import signal
import zlib
from collections.abc import Callable
from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.validation import naming
from protocol.node import Node, Notice
from protocol.runtime.config import NodeFile, read_node_file, read_secret_key
from protocol.runtime.keys import require_keys_beyond_loopback
from protocol.transport.driver import Driver

Build = Callable[[NodeFile, Path, int], Node]  # from the file, its path and a seed


class Reloader:
    """Peers and keys are taken up in place. For other changes a new node takes over the sockets.

    `replaced` is done when that has happened, and is then renewed.
    """

    def __init__(
        self,
        driver: Driver,
        file: NodeFile,
        path: Path,
        build: Build,
        log: Callable[[Notice], None],
        *,
        insecure: bool,
    ) -> None:
        self.file, self.count = file, 0
        self.refusal: str | None = None  # of the last attempt
        self._driver, self._path, self._build, self._log = driver, path, build, log
        self._insecure, self._basis = insecure, _basis(file, path)
        self.replaced: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def follow_signal(self) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self.reload)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])

    def reload(self) -> None:
        self.count, self.refusal = self.count + 1, None
        try:
            self._log(Notice("info", "reloaded", f"read its files again: {self._reload()}"))
        except InputError as error:
            self.refusal = str(error)
            self._log(Notice("warning", "not_reloaded", f"nothing has changed, since {error}"))

    def _reload(self) -> str:
        before, path = self.file, self._path
        file = read_node_file(path, before.role)
        if not self._insecure:
            require_keys_beyond_loopback(file, path)
        with naming(path):
            for key in ("name", "listen"):
                if getattr(file, key) != getattr(before, key):
                    raise InputError(f"{key}: changing it takes a restart")
            if (file.secret_key_file is None) != (before.secret_key_file is None):
                raise InputError("secret_key_file: adding or removing it takes a restart")
        secret_key, basis = read_secret_key(file, path), _basis(file, path)
        changed = [key for key, value in basis.items() if value != self._basis[key]]
        successor = self._build(file, path, secrets.randbits(64)) if changed else None
        if successor is not None:
            successor.take_over(self._driver.node)
        self._driver.reconfigure(file.peers, file.operators, secret_key, successor)
        self.file, self._basis = file, basis
        if successor is not None:
            self.replaced.set_result(None)
            self.replaced = asyncio.get_running_loop().create_future()
        return _summary(before, file, changed)


def _basis(file: NodeFile, path: Path) -> dict[str, object]:
    """All that a node is built on. Only a BS can take on peers of its own accord."""
    basis: dict[str, object] = file.model_dump(exclude={"peer", "secret_key_file"})
    if file.channels is not None:
        with naming(path.parent / file.channels):
            basis["channels"] = zlib.crc32((path.parent / file.channels).read_bytes())
    if file.role != "bs":
        basis["peers"] = {name: (peer.role, peer.users) for name, peer in file.peers.items()}
    return basis


def _summary(before: NodeFile, after: NodeFile, changed: list[str]) -> str:
    old, new = ({peer.name: peer for peer in file.peer} for file in (before, after))
    parts = {
        "added": [name for name in new if name not in old],
        "removed": [name for name in old if name not in new],
        "changed": [name for name in new if name in old and new[name] != old[name]],
        "starting afresh, with new": changed,
    }
    said = [f"{what} {', '.join(names)}" for what, names in parts.items() if names]
    return "; ".join(said) or "the same peers"
