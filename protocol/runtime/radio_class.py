"""Runs the class that `node.toml` names as a node's radio."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cellbeam.errors import InputError, printable
from protocol.runtime.handle import Handle


async def run_radio_class(
    class_name: str, options: dict[str, Any], folder: Path, handle: Handle
) -> None:
    """The module is looked for among those installed, and then in the node's folder."""
    module, _, name = class_name.partition(":")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    with _blaming(class_name, "could not be loaded"):
        radio = getattr(importlib.import_module(module), name)(**options)
    if not inspect.iscoroutinefunction(getattr(radio, "run", None)):
        raise InputError(f"radio.class_name: {class_name} has no `async def run(self, node)`")
    with _blaming(class_name, "failed"):
        await radio.run(handle)


@contextmanager
def _blaming(class_name: str, what: str) -> Iterator[None]:
    """One line, with the last place in the user's own code."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        module = sys.modules.get(class_name.partition(":")[0])
        own = [frame for frame in frames if frame.filename == getattr(module, "__file__", None)]
        own = own or [frame for frame in frames if frame.name == "<module>"][:1]
        place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
        text = f"radio: {class_name} {what}{place}: {type(error).__name__}: {error}"
        raise InputError(printable(text)) from None
