"""Ties a node of `cellbeam run` to its launcher, which holds the other end of standard input."""

import ctypes
import os
import signal
import sys
from concurrent.futures import Future
from contextlib import suppress
from threading import Thread

_PR_SET_PDEATHSIG = 1


def follow_launcher() -> Future[None]:
    """The future is done at the first byte of input. The end of input ends this process.

    A thread of its own watches, so that this holds during imports, in a long computation, and
    whatever state the event loop is in. Such a node has nothing to save.
    """
    told_to_start: Future[None] = Future()

    def watch() -> None:
        with suppress(OSError):
            while os.read(0, 1):
                if not told_to_start.done():
                    told_to_start.set_result(None)
        os._exit(0)

    Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":
        # A suspended node sees nothing. The kernel wakes an orphaned group only if all its threads
        # have stopped by then, and if whoever adopts it is in another session.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGCONT))
    return told_to_start
