"""The released commits: the files that they wrote, and their code, taken from git history."""

import atexit
import functools
import hashlib
import importlib
import inspect
import io
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from protocol.peers import bs_index
from protocol.wire import codec
from protocol.wire.messages import Transmission
from tests.helpers.deployed import free_base_port
from tests.helpers.reference import ROOT

RELEASES = FIRST, SECOND = "71953bb", "cf87606"
DATA = ROOT / "tests" / "release" / "data"
SECOND_DATA = DATA.with_name(SECOND)
DATA_OF = {FIRST: DATA, SECOND: SECOND_DATA}
PACKAGES = ("cellbeam", "protocol", "bsnode", "usernode", "testbed")
# Where each release keeps its settings, timeline, channel model and codec.
_HOMES = {
    FIRST: ("cellbeam", "protocol"),
    SECOND: ("cellbeam.scenarios", "protocol.wire"),
}


@functools.cache
def released_source(release=FIRST):
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", release, *PACKAGES]
    done = subprocess.run(command, capture_output=True) if shutil.which("git") else None
    if done is None or done.returncode:
        assert not os.environ.get("CI"), f"CI needs a clone that has commit {release}"
        pytest.skip(f"commit {release} is not in this copy's history")
    folder = Path(tempfile.mkdtemp(prefix="cellbeam-release-"))
    atexit.register(shutil.rmtree, folder)
    with zipfile.ZipFile(io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder)
    return folder


def released_environment(release=FIRST):
    """In it, the installed commands run the released code."""
    return os.environ | {"PYTHONPATH": str(released_source(release))}


@functools.cache
def released_modules(*names, release=FIRST):
    """Loaded beside today's modules of the same names, which stay as they were."""

    def take_out():
        ours = [name for name in sys.modules if name.split(".")[0] in PACKAGES]
        return {name: sys.modules.pop(name) for name in ours}

    sys.path.insert(0, str(released_source(release)))
    todays = take_out()
    try:
        modules = [importlib.import_module(name) for name in names]
        for module in modules:  # a name that loads on first use would later be today's
            offered = getattr(module, "__all__", ())
            vars(module).update({name: getattr(module, name) for name in offered})
        return modules
    finally:
        del sys.path[0]
        take_out()
        sys.modules.update(todays)


def _node_modules(release):
    """In one call, so that they share their classes."""
    models, wire = _HOMES[release]
    names = ["bsnode.node", "usernode.node", "cellbeam.problem", f"{wire}.codec"]
    names += [f"{models}.{name}" for name in ("settings", "timeline", "channel_model")]
    modules = released_modules(*names, release=release)
    return SimpleNamespace(**{key: v for module in modules for key, v in vars(module).items()})


def _as(table, given):
    """Without the keys that came later."""
    return table(**given.model_dump(include=set(table.model_fields)))


def _building(simulation, names, build_released):
    build = simulation._build

    def build_either(name, settings):
        if name not in names:
            return build(name, settings)
        return build_released(name, settings, simulation.rng.getrandbits(64))

    simulation._build = build_either
    return simulation


def with_released_stations(simulation, names, release=FIRST):
    """In this simulation, these base stations run the released code."""
    old = _node_modules(release)

    def build(name, settings, seed):
        problem, bs = simulation.scenario.timeline.problem, bs_index(name)
        cap_w = math.inf if problem.max_power_w is None else float(problem.max_power_w[bs])
        sizes = int(problem.bs_antennas[bs]), cap_w if cap_w < math.inf else None
        settings = _as(old.Settings, settings)
        return old.BaseStation(name, settings, simulation.directory, seed, *sizes)

    return _building(simulation, names, build)


def with_released_users(simulation, names, release=FIRST):
    """In this simulation, these user nodes run the released code."""
    old = _node_modules(release)

    class Listener(old.UserNode):
        def deliver(self, frame, now_s):
            """The simulator decodes the air once for all, into today's classes."""
            is_todays = isinstance(frame, Transmission)
            return super().deliver(old.decode(codec.encode(frame)) if is_todays else frame, now_s)

    def build(name, settings, seed):
        users = simulation.directory[name].users
        script = simulation.scenario.timeline.with_users(users)
        keys = inspect.signature(old.Problem).parameters
        timeline = old.Timeline(
            old.Problem(**{key: getattr(script.problem, key) for key in keys}),
            [_as(old.Event, event) for event in script.events],
            script.model and _as(old.ChannelModel, script.model),
        )
        settings = _as(old.Settings, settings)
        return Listener(name, settings, simulation.directory, seed, users, timeline)

    return _building(simulation, names, build)


def released_folders(folder, release=FIRST, name="deployed"):
    """The deployment that the release wrote, on free ports. Each key is a hash of its name."""
    shutil.copytree(DATA_OF[release] / name, folder, dirs_exist_ok=True)
    base = free_base_port(3)
    for path in folder.glob("*/node.toml"):
        text = path.read_text(encoding="utf-8")
        moved = re.sub(r':740(\d)"', lambda port: f':{base + int(port[1])}"', text)
        path.write_text(moved, encoding="utf-8")
        key = path.with_name("secret.key")
        key.touch(0o600)
        key.write_text(hashlib.sha256(path.parent.name.encode()).hexdigest())
    return folder
