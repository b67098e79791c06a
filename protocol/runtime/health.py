"""The health check: a file that a node renews for as long as its loop runs.

It imports little, so that a check is cheap.
"""

import hashlib
import json
import os
import signal
import tempfile
import time
from pathlib import Path

from cellbeam.errors import InputError, printable

PERIOD_S = 1.0
_STALE_S = 5.0
_RELOAD_S = 30.0


def default_health_path(node_file: Path) -> Path:
    """Where a node records its health: a private folder, since its own may be read-only."""
    if not os.path.isfile(node_file):  # noqa: PTH113  (it never raises)
        raise InputError(f"{printable(str(node_file))}: there is no such node file")
    try:
        folder = Path(tempfile.gettempdir()) / f"cellbeam-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        raise InputError("no temporary folder can be written; give --health-file") from None
    if folder.lstat().st_uid != os.getuid():
        raise InputError(f"{folder} belongs to another user; give --health-file")
    return folder / f"{hashlib.sha256(os.fsencode(node_file.resolve())).hexdigest()[:16]}.json"


def write_health(
    path: Path,
    waiting_for: dict[str, str],
    dropped: dict[str, int],
    twins: tuple[str, ...] = (),
    illness: str | None = None,
    reloads: tuple[int, str | None] | None = None,  # how many, and why the last was refused
) -> None:
    state = {
        "format_version": 1,
        "pid": os.getpid(),
        "waiting_for": waiting_for,
        "dropped": dropped,
        "twins": twins,
        "illness": illness,
        "reloads": reloads,
    }
    fresh = path.with_name(f"{path.name}.{os.getpid()}")
    fresh.write_text(json.dumps(state))
    fresh.replace(path)


def check_health(path: Path) -> int:
    """Print the node's state, and return the exit status. A missing peer is no illness."""
    try:
        age_s, state = time.time() - path.stat().st_mtime, json.loads(path.read_text())
        os.kill(state["pid"], 0)
        notes = [f"waiting for {peer}: {cause}" for peer, cause in state["waiting_for"].items()]
        notes += [f"dropped {count} ({reason})" for reason, count in state["dropped"].items()]
        notes += [f"{name} is running twice" for name in state.get("twins", ())]
    except PermissionError:
        print("unhealthy: the node runs as another user; check as that user")
        return 1
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        print("unhealthy: the node is not running")
        return 1
    if age_s > _STALE_S:
        print(f"unhealthy: the node has been stuck for {age_s:.0f} s")
        return 1
    if illness := state.get("illness"):
        print(printable("; ".join([f"unhealthy: {illness}", *notes])))
        return 1
    print(printable("; ".join(["healthy", *notes])))
    return 0


def ask_to_reload(path: Path) -> int:
    """Send SIGHUP to the running node, print what came of it, and return the exit status."""
    try:
        age_s, state = time.time() - path.stat().st_mtime, json.loads(path.read_text())
        if age_s > _STALE_S:  # its process number may be another's by now
            raise OSError
        if (before := state.get("reloads")) is None:
            print("not reloaded: this node is too old for that, or runs inside another program")
            return 1
        os.kill(state["pid"], signal.SIGHUP)
        deadline_s = time.monotonic() + _RELOAD_S
        while (after := json.loads(path.read_text())["reloads"]) == before:
            if time.monotonic() > deadline_s:
                print(f"not reloaded: the node has not answered in {_RELOAD_S:g} s")
                return 1
            time.sleep(PERIOD_S / 20)
    except PermissionError:
        print("not reloaded: the node runs as another user; ask as that user")
        return 1
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        print("not reloaded: the node is not running")
        return 1
    print(printable(f"not reloaded: {after[1]}") if after[1] else "reloaded")
    return 1 if after[1] else 0
