"""Does what a page of the manual tells its reader to do, in the current folder."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

from tests.helpers.commands import BIN, command
from tests.helpers.dashboards import serving_command
from tests.helpers.reference import ROOT

_BLOCK = re.compile(r"(?:as `([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def follow(name, changes=None):
    """Follows the numbered steps, after `changes` to their text, and returns all that they print.

    A block is saved if the page names a file for it, and otherwise run. A block of text must be
    part of what the last one printed.
    """
    page = (ROOT / "docs" / name).read_text(encoding="utf-8")
    for old, new in (changes or {}).items():
        assert old in page
        page = page.replace(old, new)
    printed = []
    for file, language, code in _BLOCK.findall(page[page.index("## 1.") :]):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "text":
            assert code.strip() in printed[-1]
        elif language == "python":
            printed.append(_run([sys.executable, "-c", code]))
        else:
            printed.append("".join(map(_shell, code.replace("\\\n", "").splitlines())))
    return "".join(printed)


def _shell(line):
    program, *arguments = shlex.split(line)
    if "--dashboard" not in arguments:
        return _run(command(program, *arguments))
    address = "--dashboard-address", "127.0.0.1:0"
    with serving_command(Path("log"), *arguments, *address) as (_, url), urlopen(url) as page:
        assert b"Cellbeam" in page.read()
    return ""


def _run(words):
    activated = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(words, capture_output=True, text=True, timeout=200, env=activated)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
