"""Makes a site of pages that are plain Markdown, with nothing in them that only Sphinx reads."""

import shutil
import tomllib
from pathlib import Path

from docutils import nodes
from pygments.lexers.special import TextLexer
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

NAVIGATION = Path(__file__).with_name("navigation.toml")
UNCOLOURED = ("csv", "hex")  # languages of code blocks that Pygments does not know


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        app.env.note_dependency(NAVIGATION)
        for caption, pages in tomllib.loads(NAVIGATION.read_text(encoding="utf-8")).items():
            lines = ["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"]
            source[0] += "\n\n" + "\n".join(lines)


def unlink_folders(app: Sphinx, tree: nodes.document) -> None:
    """A link to a file becomes a download, but a folder of the repository can only be named."""
    here = Path(tree["source"]).parent
    for link in list(tree.findall(pending_xref)):
        is_path = link["reftype"] == "myst" and not link["refdomain"]
        if is_path and (here / link["reftarget"]).is_dir():
            link.replace_self(link.children)


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    for language in UNCOLOURED:
        app.add_lexer(language, TextLexer)
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", unlink_folders)
    app.connect("build-finished", add_index)
