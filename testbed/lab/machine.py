"""What real netem needs from this machine, and the guest that stands in for its kernel."""

import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cellbeam.errors import printable

MAX_GUEST_STATIONS = 28  # each takes a slot of the guest's PCI bus

_CLONE_NEWNET = 0x40000000
_OWN_NAMESPACE = "/proc/thread-self/ns/net"
_GUEST_SCRIPT = Path(__file__).with_name("make-netem-guest")
_PACKAGES = {
    "ip": "iproute2",
    "tc": "iproute2",
    "setpriv": "util-linux",
    "qemu-system-x86_64": "qemu-system-x86",
    "busybox": "busybox-static",
    "cpio": "cpio",
    "xz": "xz-utils",
    "apt-get": "apt",
}
_PROBE = (
    "qdisc add dev lo root handle 1: htb",
    "class add dev lo parent 1: classid 1:1 htb rate 1gbit quantum 60000",
    "qdisc add dev lo parent 1:1 netem",
    "filter add dev lo parent 1: protocol ip u32 match ip src 127.0.0.1 flowid 1:1",
)


class NetemUnavailableError(RuntimeError):
    """A `RuntimeError` for a network that cannot have real tc-netem. Its message says why.

    >>> import asyncio
    >>> import testbed
    >>> async def verdict(backend):
    ...     async with testbed.Network("pair", backend=backend, delay_ms=20) as network:
    ...         return await network.verdict()
    >>> try:
    ...     result = asyncio.run(verdict("netem"))
    ... except testbed.NetemUnavailableError:
    ...     result = asyncio.run(verdict("loopback"))
    >>> result.status
    'optimal'
    """


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cellbeam"


def program(name: str) -> str:
    """Its path. Accounts often lack the folders for administrators' programs."""
    search = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    if (path := shutil.which(name, path=search)) is None:
        raise NetemUnavailableError(f"netem needs {name}; on Debian, install {_PACKAGES[name]}")
    return path


def require_netem(station_count: int = 0) -> Path | None:
    """The guest's folder, made if need be, or None if this kernel will do."""
    if sys.platform != "linux":
        raise NetemUnavailableError("netem needs Linux")
    if os.geteuid() != 0:
        raise NetemUnavailableError("netem needs root, to make network namespaces")
    program("ip")
    if kernel_has_netem():
        return None
    lack = "this kernel lacks sch_netem, sch_htb or cls_u32, and"
    if platform.machine() != "x86_64" or not Path("/dev/net/tun").exists():
        raise NetemUnavailableError(f"{lack} a QEMU guest needs x86-64 and /dev/net/tun")
    if station_count > MAX_GUEST_STATIONS:
        raise NetemUnavailableError(f"{lack} the guest takes {MAX_GUEST_STATIONS} BSs at most")
    try:
        program("qemu-system-x86_64")
        program("setpriv")
        return _guest()
    except NetemUnavailableError as error:
        raise NetemUnavailableError(f"{lack} so {error}") from None


@functools.cache
def kernel_has_netem() -> bool:
    command, descriptor = [program("tc"), "-batch", "-"], new_namespace()
    try:
        with in_namespace(descriptor):
            done = subprocess.run(command, input="\n".join(_PROBE), text=True, capture_output=True)
    finally:
        os.close(descriptor)
    return done.returncode == 0


def new_namespace() -> int:
    """A descriptor, whose closing ends the namespace once nothing runs in it."""
    with in_namespace(None):
        return os.open(_OWN_NAMESPACE, os.O_RDONLY)


@contextmanager
def in_namespace(descriptor: int | None) -> Iterator[None]:
    """Moves this thread there, or with None into a new one. `os.setns` needs Python 3.12."""
    libc, home = ctypes.CDLL(None, use_errno=True), os.open(_OWN_NAMESPACE, os.O_RDONLY)
    try:
        # The way back is tried first: in a user namespace, only that may be forbidden.
        failed = libc.setns(home, _CLONE_NEWNET) or (
            libc.unshare(_CLONE_NEWNET) if descriptor is None else libc.setns(descriptor, 0)
        )
        if failed:
            cause = os.strerror(ctypes.get_errno()).lower()
            raise NetemUnavailableError(f"netem needs the right to make namespaces: {cause}")
        try:
            yield
        finally:
            libc.setns(home, _CLONE_NEWNET)
    finally:
        os.close(home)


def run_batch(name: str, lines: Sequence[str]) -> None:
    command = [program(name), "-batch", "-"]
    done = subprocess.run(command, input="\n".join(lines), text=True, capture_output=True)
    if done.returncode:
        raise NetemUnavailableError(f"{name} says: {printable(' '.join(done.stderr.split()))}")


def _guest() -> Path:
    digest = hashlib.sha256(_GUEST_SCRIPT.read_bytes()).hexdigest()[:12]
    folder = cache_folder() / f"netem-guest-{digest}"
    if folder.exists():
        return folder
    for name in _PACKAGES:
        program(name)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        made = Path(scratch) / "made"
        done = subprocess.run(["bash", _GUEST_SCRIPT, made], text=True, capture_output=True)
        if done.returncode:
            cause = printable(" ".join(done.stderr.split())[-300:])
            raise NetemUnavailableError(f"netem needs a guest, which could not be made: {cause}")
        if not folder.exists():
            made.rename(folder)
    return folder
