"""The one error that users' input can raise."""

import re
from collections.abc import Sequence

# Control codes, line breaks, what reorders the text after it, and what no encoding can hold.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class InputError(ValueError):
    """A `ValueError` for bad input. Its message names the place and the cause.

    >>> import cellbeam
    >>> cellbeam.load("hex77")
    Traceback (most recent call last):
    cellbeam.errors.InputError: hex77: no such file or built-in scenario; did you mean hex7?
    """


def printable(text: str) -> str:
    """Escape control characters, so that users' text cannot steer a terminal."""
    return _CONTROLS.sub(lambda control: ascii(control[0])[1:-1], text)


def spelled_out(text: str) -> str:
    """Escape all that cannot be seen, for text in which it may be the fault."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def listed(names: Sequence[str], most: int = 12) -> str:
    """The first few names, and how many others there are."""
    others = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + others or "nothing"
