"""What a radio's program holds of a running node."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from protocol.transport.driver import Driver


class Handle(ABC):
    """Use it only from the event loop that runs the node."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._ticked: asyncio.Future[None] | None = None
        self._is_closed = False
        driver.after_tick.append(self._note_tick)
        driver.failed.add_done_callback(lambda _: self._note_tick())

    @property
    def name(self) -> str:
        """The node's name, from its `node.toml`."""
        return self._driver.node.name

    @abstractmethod
    async def _answer(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """Answers one request from the radio socket. Raises InputError to refuse."""

    def _close(self) -> None:
        self._is_closed = True
        self._note_tick()

    def _require_running(self) -> None:
        if self._driver.failed.done():
            raise RuntimeError(f"{self.name} has failed") from self._driver.failed.exception()
        if self._is_closed:
            raise RuntimeError(f"{self.name} has been stopped")

    async def _next_tick(self) -> None:
        self._require_running()
        if self._ticked is None:
            self._ticked = asyncio.get_running_loop().create_future()
        await asyncio.shield(self._ticked)

    def _note_tick(self) -> None:
        if self._ticked is not None:
            self._ticked.set_result(None)
            self._ticked = None
