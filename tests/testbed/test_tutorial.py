"""The tutorial's code, in order, with the output that it shows."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

from tests.helpers.commands import cellbeam
from tests.helpers.dashboards import serving_command
from tests.helpers.reference import ROOT

PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")


def shell(code):
    program, *arguments = shlex.split(code.replace("\\\n", ""))
    assert program == "cellbeam"
    if "--dashboard" in arguments:
        address = "--dashboard-address", "127.0.0.1:0"
        with serving_command(Path("log"), *arguments, *address) as (_, url), urlopen(url) as page:
            assert b"Cellbeam" in page.read()
        return ""
    done = cellbeam(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def python(code):
    Path("step.py").write_text(code)
    done = subprocess.run([sys.executable, "step.py"], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_each_step_gives_what_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed, steps = "", PAGE[PAGE.index("## 1.") :]
    for language, code in re.findall(r"```(\w+)\n(.*?)```", steps, re.DOTALL):
        if language == "toml":
            Path("mine.toml").write_text(code)
        elif language == "text":
            assert code.strip() in printed
        else:
            printed = {"sh": shell, "python": python}[language](code)
    assert {path.name for path in tmp_path.glob("*.png")} == {"solve.png", "curve.png"}
    assert len(Path("curve.csv").read_text().splitlines()) == 2001


def test_every_link_of_the_manual_leads_somewhere():
    for page in (*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")):
        prose = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name}: {name}#{anchor}"
