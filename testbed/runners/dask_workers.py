"""The workers of a Dask scheduler, which must all run the same Cellbeam."""

import hashlib
import logging
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import cellbeam
from cellbeam.errors import InputError, printable

CONNECT_S = 10.0
_RECOUNT_S = 2.0
_PACKAGES = ("cellbeam", "protocol", "bsnode", "usernode", "testbed")


class DaskWorkers:
    def __init__(self, address: str) -> None:
        try:
            distributed: Any = import_module("distributed")
        except ImportError:
            raise InputError(
                "a scheduler needs Dask, which is an extra: pip install 'cellbeam[dask]', "
                "or '.[dask]' in a clone"
            ) from None
        self._address, self._death = printable(address), distributed.KilledWorker
        try:
            # A client that is given a malformed address hangs when it is collected.
            distributed.comm.resolve_address(address)
            self._client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            cause = "" if isinstance(error, OSError) else f" ({printable(str(error))})"
            raise InputError(
                f"no Dask scheduler answers at {self._address}{cause}; "
                "its address looks like tcp://HOST:8786"
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._threads: dict[str, int] | None = None
        self._counted_s = -_RECOUNT_S
        try:
            self._check_versions()
        except BaseException:
            self.close()
            raise

    def count(self) -> int:
        if time.monotonic() >= self._counted_s + _RECOUNT_S or self._threads is None:
            try:
                threads = self._client.nthreads() if self._client.status == "running" else None
            except (OSError, AttributeError):  # the client drops its scheduler as it closes
                threads = None
            if threads is None:
                raise self._lost()
            if not threads and self._threads != {}:
                logging.getLogger("cellbeam").warning("waiting for a worker at %s", self._address)
            self._threads, self._counted_s = threads, time.monotonic()
        return sum(self._threads.values())

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._client.status != "running":
            raise self._lost()
        # Dask would search lists for tasks of its own. A worker that joins late is checked too.
        future: Future[Any] = self._executor.submit(_Checked(build(), function, arguments))
        return future

    def is_death(self, error: BaseException) -> bool:
        if isinstance(error, CancelledError):
            raise self._lost() from None
        if isinstance(error, ImportError):
            raise InputError(f"a worker lacks this Cellbeam ({printable(str(error))})") from None
        return isinstance(error, self._death)

    def close(self) -> None:
        self._client.close(timeout=CONNECT_S)

    def _lost(self) -> InputError:
        return InputError(f"the scheduler at {self._address} is gone; the same command goes on")

    def _check_versions(self) -> None:
        # The first question needs only Python, so that any Cellbeam, or none, can answer it.
        versions = self._client.run(metadata.version, "cellbeam", on_error="return")
        found = {f"the worker {address}": version for address, version in versions.items()}
        try:
            found["the scheduler"] = self._client.run_on_scheduler(metadata.version, "cellbeam")
        except ImportError as error:
            found["the scheduler"] = error
        for who, version in found.items():
            if version != cellbeam.__version__:
                raise _mismatch(who, version if isinstance(version, str) else None, build())


class _Checked:
    def __init__(self, wanted: str, function: Callable[..., Any], arguments: Any) -> None:
        self._wanted, self._function, self._arguments = wanted, function, arguments

    def __call__(self) -> Any:
        if build() != self._wanted:
            raise _mismatch("a worker", build(), self._wanted)
        return self._function(*self._arguments)


def build() -> str:
    """The version, and what tells two checkouts of one version apart."""
    return f"{cellbeam.__version__} (source {_source_digest()})"


@cache
def _source_digest() -> str:
    digest, root = hashlib.sha256(), Path(cellbeam.__file__).parents[1]
    paths = (path for package in _PACKAGES for path in (root / package).rglob("*.py"))
    for path in sorted(paths, key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r", b""))
    return digest.hexdigest()[:8]


def _mismatch(who: str, theirs: str | None, ours: str) -> InputError:
    has = "no Cellbeam" if theirs is None else f"Cellbeam {theirs}"
    return InputError(printable(f"{who} has {has}, but this is {ours}; install that version there"))
