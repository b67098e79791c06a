"""The built site: its reference, its links, and the faults that must stop a build."""

import shutil
import tomllib
from urllib.parse import unquote, urlsplit

import pytest
import yaml
from bs4 import BeautifulSoup

from tests.docs.building import build
from tests.helpers.public import MEMBERS
from tests.helpers.reference import ROOT


@pytest.fixture(scope="module")
def pages(site):
    return {
        path: BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")
        for path in site.rglob("*.html")
    }


@pytest.fixture(scope="module")
def entries(pages):
    """The text under each name of the reference."""
    heads = (head for page in pages.values() for head in page.select("dt.sig.py[id]"))
    return {head["id"]: head.find_next_sibling("dd") for head in heads}


def test_the_reference_has_each_public_name_with_its_example_and_members(entries):
    assert [name for name in MEMBERS if name not in entries] == []
    assert [name for name in MEMBERS if ">>>" not in entries[name].text] == []
    lacking = []
    for name, members in MEMBERS.items():
        # An argument that the class keeps is described once, as an argument.
        arguments = entries[name].select(":scope > .field-list strong")
        described = {argument.text for argument in arguments} | {
            key.removeprefix(f"{name}.") for key, entry in entries.items() if entry.text.strip()
        }
        bases = MEMBERS["cellbeam.Result"] if name == "testbed.NetworkResult" else ()
        lacking += [f"{name}.{member}" for member in {*members} - described - {*bases}]
    assert lacking == []


def test_the_reference_has_nothing_that_is_not_public(entries):
    members = {f"{name}.{member}" for name in MEMBERS for member in MEMBERS[name]}
    assert entries.keys() - MEMBERS.keys() - members == set()


def test_every_link_and_anchor_leads_somewhere_and_nothing_loads_from_another_host(pages):
    anchors = {path: {tag["id"] for tag in page.select("[id]")} for path, page in pages.items()}
    for path, page in pages.items():
        for tag in page.select("[href], [src]"):
            url = urlsplit(tag.get("href") or tag.get("src") or "")
            if url.scheme or url.netloc:
                assert tag.name == "a", f"{path.name}: {tag}"
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            assert target.is_file(), f"{path.name}: {tag}"
            assert not url.fragment or unquote(url.fragment) in anchors[target], f"{path}: {tag}"


def test_the_home_page_is_the_readme_with_the_four_parts_beside_it(site, pages):
    home = pages[site / "index.html"]
    assert home.h1.text.startswith("Cellbeam")
    parts = [caption.text for caption in home.select(".sidebar-tree .caption-text")]
    assert parts == ["Learn", "Do", "Look up", "Understand"]
    assert home.select("article a[href='docs/tutorial.html']")  # though a folder has its name too


def test_each_kind_of_fault_in_a_page_stops_the_build(tmp_path):
    source, settings = tmp_path / "source", tmp_path / "settings"
    shutil.copytree(ROOT / "docs" / "site", settings)
    (settings / "navigation.toml").write_text('Learn = ["docs/one.md"]')
    (source / "docs").mkdir(parents=True)
    (source / "README.md").write_text("# Home\n\n[a](docs/gone.md) [b](docs/one.md#nowhere)")
    (source / "docs" / "one.md").write_text("# One\n\n$\\nosuch x$ [c](../no-folder) ![d](no.png)")
    (source / "docs" / "unlisted.md").write_text("# Unlisted")
    done = build(source, tmp_path / "site", settings)
    assert done.returncode != 0
    for fault in ("gone", "nowhere", "nosuch", "no-folder", "no.png", "unlisted"):
        assert fault in done.stderr


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert citation["version"] == project["version"]
