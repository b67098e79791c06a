"""The released commit: the files that it wrote, and its code, taken from git history."""

import atexit
import functools
import hashlib
import importlib
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

from tests.helpers.deployed import free_base_port
from tests.helpers.reference import ROOT

RELEASE = "71953bb"
DATA = ROOT / "tests" / "release" / "data"
PACKAGES = ("cellbeam", "protocol", "bsnode", "usernode", "testbed")


@functools.cache
def released_source():
    command = ["git", "-C", str(ROOT), "archive", RELEASE, *PACKAGES]
    done = subprocess.run(command, capture_output=True) if shutil.which("git") else None
    if done is None or done.returncode:
        assert not os.environ.get("CI"), f"CI needs a clone that has commit {RELEASE}"
        pytest.skip(f"commit {RELEASE} is not in this copy's history")
    folder = Path(tempfile.mkdtemp(prefix="cellbeam-release-"))
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def released_environment():
    """In it, the installed commands run the released code."""
    return os.environ | {"PYTHONPATH": str(released_source())}


@functools.cache
def released_modules(*names):
    """Loaded beside today's modules of the same names, which stay as they were."""

    def take_out():
        ours = [name for name in sys.modules if name.split(".")[0] in PACKAGES]
        return {name: sys.modules.pop(name) for name in ours}

    sys.path.insert(0, str(released_source()))
    todays = take_out()
    try:
        return [importlib.import_module(name) for name in names]
    finally:
        del sys.path[0]
        take_out()
        sys.modules.update(todays)


def with_released_stations(simulation, names):
    """In this simulation, these base stations run the released code."""
    node, settings = released_modules("bsnode.node", "cellbeam.settings")
    build = simulation._build

    def build_either(name, given):
        new = build(name, given)
        if name not in names:
            return new
        old = settings.Settings(**given.model_dump(include=set(settings.Settings.model_fields)))
        cap_w = simulation.scenario.problem.max_power_w
        cap_w = None if cap_w is None else float(cap_w[int(name.removeprefix("bs"))])
        return node.BaseStation(name, old, new.peers, len(name), new.antennas, cap_w)

    simulation._build = build_either
    return simulation


def released_folders(folder):
    """The deployment that the release wrote, on free ports. Each key is a hash of its name."""
    shutil.copytree(DATA / "deployed", folder, dirs_exist_ok=True)
    base = free_base_port(3)
    for path in folder.glob("*/node.toml"):
        text = path.read_text(encoding="utf-8")
        moved = re.sub(r':740(\d)"', lambda port: f':{base + int(port[1])}"', text)
        path.write_text(moved, encoding="utf-8")
        key = path.with_name("secret.key")
        key.touch(0o600)
        key.write_text(hashlib.sha256(path.parent.name.encode()).hexdigest())
    return folder
