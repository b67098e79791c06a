"""Builds a site as `make docs` does."""

import subprocess
import sys

from tests.helpers.reference import ROOT


def build(source, out, settings=ROOT / "docs" / "site"):
    flags = "--quiet", "--fail-on-warning", "--conf-dir", settings
    line = [sys.executable, "-m", "sphinx", *flags, source, out]
    return subprocess.run(line, capture_output=True, text=True, timeout=200)
