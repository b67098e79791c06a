"""What Windows lacks is not needed for the library, `solve`, `import` or `simulate`."""

import subprocess
import sys
import tomllib

import numpy as np
import pytest
from packaging.requirements import Requirement

from tests.helpers.reference import ROOT

WITHOUT_UNIX = """
import os, signal, sys
for name in ("uvloop", "resource", "fcntl", "termios", "pwd", "grp"):
    sys.modules[name] = None
del os.getuid, os.fchmod, signal.SIGKILL, signal.SIGHUP
import cellbeam
assert all(getattr(cellbeam, name) for name in cellbeam.__all__)
from testbed.__main__ import main
main()
"""


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("solve pair --out result.npz", "optimal"),
        ("simulate pair --trace trace.jsonl --out result.csv", "optimal"),
        ("simulate --chaos --seed 7", "optimal"),
        ("import H.npy --axes bs,user,ant --convention Hx --out problem.npz", "problem.npz"),
    ],
)
def test_it_works_without_the_modules_of_unix(tmp_path, arguments, says):
    np.save(tmp_path / "H.npy", np.random.default_rng(0).normal(size=(2, 3, 4)))
    command = [sys.executable, "-c", WITHOUT_UNIX, *arguments.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert says in done.stdout


def test_only_windows_goes_without_uvloop():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (uvloop,) = (
        need for need in map(Requirement, project["dependencies"]) if need.name == "uvloop"
    )
    assert uvloop.marker and not uvloop.marker.evaluate({"sys_platform": "win32"})
    assert uvloop.marker.evaluate({"sys_platform": "linux"})
