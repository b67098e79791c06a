"""What the testbed tests need from the machine, and what they build for themselves."""

import functools
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from testbed.lab.machine import cache_folder
from tests.helpers.reference import ROOT

CACHE = cache_folder()


class LackingError(Exception):
    """The machine lacks something. Tests turn it into a skip."""


def run(*command, timeout_s=900, **options):
    words = list(map(str, command))
    done = subprocess.run(words, capture_output=True, text=True, timeout=timeout_s, **options)
    assert done.returncode == 0, f"{' '.join(words)}\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout


def succeeds(*command):
    if shutil.which(command[0]) is None:
        return False
    return subprocess.run(command, capture_output=True, timeout=120).returncode == 0


def require_programs(*names):
    if missing := [name for name in names if shutil.which(name) is None]:
        raise LackingError(f"needs {', '.join(missing)}; run scripts/install-testbed-tools")


def require_root(purpose):
    if os.geteuid() != 0:
        raise LackingError(f"needs root, {purpose}")


def require_namespaces():
    require_root("for network namespaces")
    require_programs("ip", "tc", "ping", "unshare")
    if not succeeds("unshare", "--net", "true"):
        raise LackingError("needs the right to make network namespaces")


@functools.cache
def compose_command():
    if not succeeds("docker", "version"):
        raise LackingError("needs a Docker engine that answers")
    for command in (("docker", "compose"), ("docker-compose",)):
        if succeeds(*command, "version"):
            return command
    raise LackingError("needs docker compose or docker-compose")


def wheels():
    require_programs("apt-cache")
    return _cached_folder("scripts/make-offline-wheels", "pyproject.toml")


def base_image():
    script = "scripts/make-offline-base"
    image = f"cellbeam-test-base:{_digest(script)}"
    if not succeeds("docker", "image", "inspect", image):
        require_root("to make the stand-in base image")
        require_programs("mmdebstrap")
        run(ROOT / script, image)
    return image


def _cached_folder(script, *other_inputs):
    folder = CACHE / f"{Path(script).name.removeprefix('make-')}-{_digest(script, *other_inputs)}"
    if not folder.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            made = Path(scratch) / "made"
            run(ROOT / script, made, env=os.environ | {"PYTHON": sys.executable})
            if not folder.exists():
                made.rename(folder)
    return folder


def _digest(*names):
    return hashlib.sha256(b"".join((ROOT / name).read_bytes() for name in names)).hexdigest()[:12]
