"""Runs the class that `node.toml` names as a node's radio."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cellbeam.errors import InputError, printable
from protocol.runtime.handle import Handle


class RadioClass:
    """The module is looked for among those installed, and then in the node's folder."""

    claim = "the hardware"

    def __init__(self, class_name: str, options: dict[str, Any], folder: Path) -> None:
        self._class_name, self._options = class_name, options
        self._module, _, name = class_name.partition(":")
        self._is_new = self._module not in sys.modules
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
        importlib.invalidate_caches()  # the file may be newer than the node
        with self._blaming("could not be loaded", SystemExit):
            self._make = getattr(importlib.import_module(self._module), name)
            with suppress(ValueError):  # a compiled class may not tell
                inspect.signature(self._make).bind(**options)

    def open(self) -> None:
        with self._blaming("could not be loaded", SystemExit):
            self._radio = self._make(**self._options)
        if not inspect.iscoroutinefunction(getattr(self._radio, "run", None)):
            self._forget_module()
            cause = "has no `async def run(self, node)`"
            raise InputError(f"radio.class_name: {self._class_name} {cause}")

    async def run(self, handle: Handle) -> None:
        with self._blaming("failed"):
            await self._radio.run(handle)

    def close(self) -> None:
        self._radio = None

    @contextmanager
    def _blaming(self, what: str, also: type[BaseException] = Exception) -> Iterator[None]:
        """One line, with the last place in the user's own code."""
        try:
            yield
        except (Exception, also) as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            file = getattr(sys.modules.get(self._module), "__file__", None)
            own = [frame for frame in frames if frame.filename == file]
            own = own or [frame for frame in frames if frame.name == "<module>"][:1]
            place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
            text = f"radio: {self._class_name} {what}{place}: {type(error).__name__}: {error}"
            self._forget_module()
            raise InputError(printable(text)) from None

    def _forget_module(self) -> None:
        """So that the next reload finds it as its owner has mended it."""
        if self._is_new:
            sys.modules.pop(self._module, None)
