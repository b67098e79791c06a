"""A node as a child process, with its log."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from cellbeam.errors import printable

Log = deque[dict[str, str]]


def lines_of(pipe: IO[bytes]) -> asyncio.StreamReader:
    """Reads a pipe, and closes it at its end.

    uvloop's `connect_read_pipe` closes the descriptor twice, and in between a thread of ZeroMQ
    may have been given the same number.
    """
    lines, loop = asyncio.StreamReader(limit=2**22), asyncio.get_running_loop()

    def read() -> None:
        if data := os.read(pipe.fileno(), 2**16):
            lines.feed_data(data)
        else:
            loop.remove_reader(pipe.fileno())
            pipe.close()
            lines.feed_eof()

    loop.add_reader(pipe.fileno(), read)
    return lines


class NodeProcess:
    """A node's process. It ends when its input closes, so it never outlives this one."""

    def __init__(
        self,
        name: str,
        package: str,
        path: Path,
        flags: Sequence[str],
        descriptors: Mapping[str, int],
        log: Log,
        on_death: Callable[[str], None],
    ) -> None:
        self.is_paused = self._is_told_to_end = False
        self._name, self._log, self._on_death = name, log, on_death
        # -P keeps the working directory, with any `protocol.py` in it, off the import path.
        command = [sys.executable, "-P", "-m", package, str(path), "--supervised", *flags]
        command += ["--log-format=json", *(f"{flag}={n}" for flag, n in descriptors.items())]
        # Not uvloop's own spawning, which leaks descriptors to the child and has no groups.
        self._process = subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            pass_fds=tuple(descriptors.values()),
            # Ctrl-C is for the launcher alone. A group, unlike a session, is also woken and hung
            # up by the kernel if the launcher dies while the node is suspended.
            process_group=0,
        )
        self.pid = self._process.pid
        self.ended = asyncio.create_task(self._watch())

    def start_scenario(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):  # its watcher reports a dead node
            self._process.stdin.write(b"\n")

    def pause(self, is_paused: bool) -> None:
        self.is_paused = is_paused
        self._process.send_signal(signal.SIGSTOP if is_paused else signal.SIGCONT)

    def end(self, number: int) -> asyncio.Future[None]:
        """Sends the signal at once. The future is done when the process has gone."""
        self._is_told_to_end = True
        self._process.send_signal(number)
        self.pause(False)
        return asyncio.shield(self.ended)

    async def _watch(self) -> None:
        process, complaints = self._process, deque[str](maxlen=8)
        assert process.stdin is not None and process.stderr is not None
        with process.stdin:
            async for line in lines_of(process.stderr):
                self._log.append(entry := _entry(line))
                if entry["event"] == "output":
                    complaints.append(entry["text"])
            while (code := process.poll()) is None:  # its pipe closes a moment before it ends
                await asyncio.sleep(0.002)
        if not self._is_told_to_end:
            how = f"exited with status {code}" if code >= 0 else f"was killed by {_signal(-code)}"
            self._on_death("\n".join([f"{self._name} (process {self.pid}) {how}", *complaints]))


def _entry(line: bytes) -> dict[str, str]:
    with suppress(ValueError):
        if isinstance(entry := json.loads(line), dict) and {"level", "event", "text"} <= {*entry}:
            return entry
    # Not its log, so an error message or a traceback.
    text = printable(line.decode(errors="replace").rstrip())
    return {"level": "warning", "event": "output", "text": text}


def _signal(number: int) -> str:
    names = {member.value: member.name for member in signal.Signals}
    return names.get(number, f"signal {number}")
