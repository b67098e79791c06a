"""Keeps the radio that a node's `[radio]` table names, and changes it for another."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

from cellbeam.errors import InputError
from protocol.runtime.config import NodeFile, RadioTable
from protocol.runtime.handle import Handle
from protocol.runtime.radio_class import RadioClass

_GRACE_S = 5.0  # for a radio's own clean-up
_TRIAL_S = 1.0  # a new class that fails sooner is put down to its table


class RadioSetup(NamedTuple):
    """All that a running radio depends on."""

    table: RadioTable | None = None
    secret_key: bytes | None = None  # the node's, if its radio socket has keys

    @classmethod
    def of(cls, file: NodeFile, secret_key: bytes | None) -> "RadioSetup":
        return cls(file.radio, secret_key if file.radio and file.radio.public_key else None)


class _Radio(Protocol):
    """Making one checks all that can be checked while another radio runs."""

    @property
    def claim(self) -> object:
        """What no other radio can hold at the same time."""

    def open(self) -> None: ...

    async def run(self, handle: Handle) -> None: ...

    def close(self) -> None: ...


class RadioKeeper:
    """`failed` gets the error of a radio that the node cannot go on without."""

    def __init__(self, folder: Path, make_handle: Callable[[], Handle]) -> None:
        self._folder, self._make_handle = folder, make_handle
        self.setup = RadioSetup()
        self._radio: _Radio | None = None
        self._task: asyncio.Task[None] | None = None
        self.failed: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()

    async def change(
        self, setup: RadioSetup, commit: Callable[[], None], undo: Callable[[], None] | None = None
    ) -> None:
        """Calls `commit` between the old radio and the new one.

        If that cannot be opened it raises InputError instead, and the old radio goes on. So it does
        if a class fails in its first moments, after a call of `undo`.
        """
        before, radio = self.setup, self._made(setup)
        must_wait = bool(radio and self._radio and radio.claim == self._radio.claim)
        if must_wait:
            await self.stop()
        try:
            if radio is not None:
                radio.open()
        except InputError:
            if must_wait:
                self._go_back(before)
            raise
        await self.stop()
        commit()
        task = self._start(setup, radio)
        if task and undo and isinstance(radio, RadioClass) and setup != before:
            task.remove_done_callback(self._note_end)
            await asyncio.wait([task], timeout=_TRIAL_S)
            if task.done() and not task.cancelled() and (error := task.exception()):
                await self.stop()
                self._go_back(before, undo)
                raise error
            task.add_done_callback(self._note_end)

    async def stop(self) -> None:
        if self._task is not None and self._radio is not None:
            self._task.cancel()
            await asyncio.wait([self._task], timeout=_GRACE_S)
            self._radio.close()
        self._task = self._radio = None

    def _made(self, setup: RadioSetup) -> _Radio | None:
        if (table := setup.table) is None:
            return None
        if table.socket is None:
            return RadioClass(table.class_name or "", table.options or {}, self._folder)
        from protocol.runtime.radio_socket import RadioSocket

        return RadioSocket(table.socket, setup.secret_key, table.public_key, self._folder)

    def _start(self, setup: RadioSetup, radio: _Radio | None) -> asyncio.Task[None] | None:
        self.setup, self._radio = setup, radio
        if radio is not None:
            self._task = asyncio.create_task(radio.run(self._make_handle()))
            self._task.add_done_callback(self._note_end)
        return self._task

    def _go_back(self, setup: RadioSetup, undo: Callable[[], None] = lambda: None) -> None:
        try:
            undo()
            if (radio := self._made(setup)) is not None:
                radio.open()
        except InputError as error:
            self._fail(error)
        else:
            self._start(setup, radio)

    def _note_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        if not self.failed.done():
            self.failed.set_result(error)
