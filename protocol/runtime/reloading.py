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
from protocol.runtime.radio_keeper import RadioKeeper, RadioSetup
from protocol.transport.driver import Driver

Build = Callable[[NodeFile, Path, int], Node]  # from the file, its path and a seed


class Reloader:
    """Peers and keys are taken up in place. For other changes a new node takes over the sockets.

    A node that starts afresh gets its radio afresh, and so does one whose radio has the old key.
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
        radio: RadioKeeper | None = None,
    ) -> None:
        self.file, self.count = file, 0
        self.refusal: str | None = None  # of the last attempt
        self._driver, self._path, self._build, self._log = driver, path, build, log
        self._insecure, self._basis = insecure, _basis(file, path)
        self._radio, self._secret_key = radio, read_secret_key(file, path)
        self._turn = asyncio.Lock()  # one reload at a time, and none after `stop`
        self._reloads: set[asyncio.Task[None]] = set()

    def follow_signal(self) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._hear_signal)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])

    async def stop(self) -> None:
        await self._turn.acquire()

    def _hear_signal(self) -> None:
        self._reloads.add(task := asyncio.create_task(self._reload_and_tell()))
        task.add_done_callback(self._reloads.discard)

    async def _reload_and_tell(self) -> None:
        async with self._turn:
            try:
                text, self.refusal = f"read its files again: {await self._reload()}", None
                self._log(Notice("info", "reloaded", text))
            except InputError as error:
                self.refusal = str(error)
                self._log(Notice("warning", "not_reloaded", f"nothing has changed, since {error}"))
            self.count += 1

    async def _reload(self) -> str:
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
        successor = self._built(file) if changed else None
        earlier = before, self._basis, self._secret_key

        def commit() -> None:
            self._take_up(file, basis, secret_key, successor)

        def undo() -> None:
            self._take_up(*earlier, self._built(before))

        setup = RadioSetup.of(file, secret_key)
        if self._radio is not None and (changed or setup != self._radio.setup):
            with naming(path):
                await self._radio.change(setup, commit, undo)
        else:
            commit()
        return _summary(before, file, changed)

    def _built(self, file: NodeFile) -> Node:
        return self._build(file, self._path, secrets.randbits(64))

    def _take_up(
        self,
        file: NodeFile,
        basis: dict[str, object],
        secret_key: bytes | None,
        successor: Node | None,
    ) -> None:
        if successor is not None:
            successor.take_over(self._driver.node)
        self._driver.reconfigure(file.peers, file.operators, secret_key, successor)
        self.file, self._basis, self._secret_key = file, basis, secret_key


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
