"""Writes a file whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from cellbeam.errors import InputError


def require_replaceable(path: Path) -> None:
    """Raise InputError or OSError now, if `replacing` would later."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError("is a directory, not a file")
    if target.exists() and not target.is_file():
        raise InputError("is not an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError("is read-only")
    tempfile.TemporaryFile(dir=target.parent).close()


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` if the block ends well, and otherwise vanishes."""
    target = Path(os.path.realpath(path))  # a symbolic link stays one
    fresh = target.with_name(f".cellbeam-{os.urandom(8).hex()}")
    try:
        with fresh.open("xb") as file:
            if target.exists():
                shutil.copymode(target, fresh)
            yield file
            file.flush()
            os.fsync(file.fileno())
        fresh.replace(target)
    finally:
        fresh.unlink(missing_ok=True)
