"""Runs one function over many items, on this machine's cores or on a cluster's."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, Protocol, TypeVar

from protocol.runtime.command import one_blas_thread

Item = TypeVar("Item")
Value = TypeVar("Value")

_BATCH_S = 0.1  # long beside the cost of sending a batch, and little to lose
_BATCHES_A_WORKER = 2  # one to run, and one to start on at once


class WorkerDied(Exception):
    """The item ends each process that runs it, as by taking all the memory."""


class Workers(Protocol):
    def count(self) -> int:
        """Asked often. Raises InputError if the workers can no longer be reached."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]: ...

    def is_death(self, error: BaseException) -> bool:
        """Whether a future failed because its worker ended."""

    def close(self) -> None: ...


class LocalWorkers:
    """Processes on this machine. None outlives its parent, or runs the caller's script again."""

    def __init__(self, count: int | None = None) -> None:
        import loky

        self._count = count or int(loky.cpu_count())
        self._pool = self._started()
        self._futures: list[Future[Any]] = []

    def count(self) -> int:
        return self._count

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        try:
            future: Future[Any] = self._pool.submit(function, *arguments)
        except BrokenExecutor:
            self.close()
            self._pool = self._started()
            future = self._pool.submit(function, *arguments)
        self._futures = [*(each for each in self._futures if not each.done()), future]
        return future

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)

    def close(self) -> None:
        self._pool.shutdown(kill_workers=not all(future.done() for future in self._futures))

    def _started(self) -> Any:
        import loky

        return loky.ProcessPoolExecutor(
            self._count, initializer=_follow_parent, initargs=(os.getpid(),), env=one_blas_thread()
        )


def run_all(
    function: Callable[[Item], Value], items: Iterable[Item], workers: Workers, max_batch: int = 1
) -> Iterator[tuple[Item, Value | WorkerDied]]:
    """`run_batches`, for a function that takes one item."""
    return run_batches(partial(_each, function), items, workers, max_batch)


def run_batches(
    function: Callable[[list[Item]], list[Value]],
    items: Iterable[Item],
    workers: Workers,
    max_batch: int,
) -> Iterator[tuple[Item, Value | WorkerDied]]:
    """Each item with its value, as it is finished. It closes the workers.

    Items are drawn only as they are needed, and short ones are sent up to `max_batch` at a time.
    What a dead worker held is run again, each item alone, so that only a culprit is lost.
    """
    waiting, batch_size = iter(items), 1
    suspects: deque[Item] = deque()
    running: dict[Future[tuple[list[Value], float]], tuple[list[Item], bool]] = {}
    with closing(workers):
        while True:
            room = _BATCHES_A_WORKER * max(workers.count(), 1)
            if suspects and not running:
                batch = [suspects.popleft()]
                running[workers.submit(_run_batch, function, batch)] = batch, True
            is_sifting = suspects or any(is_retry for _, is_retry in running.values())
            while not is_sifting and len(running) < room:
                if not (batch := list(islice(waiting, batch_size))):
                    break
                running[workers.submit(_run_batch, function, batch)] = batch, False
            if not running:
                return
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                batch, is_retry = running.pop(future)
                try:
                    values, taken_s = future.result()
                except Exception as error:
                    if not workers.is_death(error):
                        raise
                    if is_retry:
                        yield batch[0], WorkerDied("its worker died twice; is memory short?")
                    else:
                        suspects += batch
                    continue
                fitting = int(_BATCH_S * len(batch) / max(taken_s, 1e-6))
                batch_size = max(min(fitting, 2 * batch_size, max_batch), 1)
                yield from zip(batch, values, strict=True)


def _each(function: Callable[[Item], Value], batch: list[Item]) -> list[Value]:
    return [function(item) for item in batch]


def _run_batch(
    function: Callable[[list[Item]], list[Value]], batch: list[Item]
) -> tuple[list[Value], float]:
    started_s = time.perf_counter()
    return function(batch), time.perf_counter() - started_s


def _follow_parent(parent_id: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent

    def end_with_parent() -> None:
        while os.getppid() == parent_id:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":  # elsewhere a process keeps its parent's id
        threading.Thread(target=end_with_parent, daemon=True).start()
