"""The README's example, the tutorial and the studies, run from their pages' own code."""

import re
from pathlib import Path

import numpy as np
import pytest

import cellbeam
from tests.helpers.commands import column, sinr_db, strict_json
from tests.helpers.deployed import free_base_port
from tests.helpers.pages import follow
from tests.helpers.reference import ROOT


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def figures():
    return {path.name for path in Path().glob("*.png")}


def test_the_readme_prints_what_its_comments_say(capsys):
    page = (ROOT / "README.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print.*  # (.*)", code)


def test_each_step_gives_what_the_page_shows():
    follow("tutorial.md")
    assert figures() == {"solve.png", "curve.png"}
    assert len(Path("curve.csv").read_text().splitlines()) == 2001


def test_the_study_of_channels_ends_with_antennas_at_their_caps():
    follow("study-channels.md")
    assert figures() == {"antennas.png"}
    with np.load("design.npz") as design:
        sent_w = design["power_w"][:, None] * abs(design["beams"]) ** 2
        fullest_w = [sent_w[design["serving_bs"] == bs].sum(0).max() for bs in range(3)]
    assert fullest_w == pytest.approx([0.023] * 3)


def test_the_study_of_a_radio_brings_the_blocked_user_back():
    changes = {
        "--out net": f"--out net --base-port {free_base_port(3)}",
        "--until-optimal": "--until-optimal --no-dashboard",
    }
    assert follow("study-radio.md", changes).count("feasible: total power") == 2
    assert figures() == {"radio.png"}
    blocked, last = cellbeam.load("lab.toml"), strict_json(Path("last.json").read_text())
    blocked.R = blocked.R / np.array([4, 1, 1, 1])[:, None, None]
    assert column(last, "admitted").all()
    assert sinr_db(blocked, last) == pytest.approx([3] * 4, abs=0.5)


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
