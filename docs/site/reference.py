"""Fits docstrings, which are written to be read by `help`, to the API reference."""

import re

from docutils import nodes
from sphinx.application import Sphinx

_PAGE = re.compile(r"\b(docs/[\w-]+)\.md\b")


def link_pages(_app: Sphinx, _kind: str, _name: str, *rest: list[str]) -> None:
    """`docs/settings.md` becomes a link, and so a warning once that page is gone."""
    lines = rest[-1]
    lines[:] = [_PAGE.sub(r":doc:`/\1`", line) for line in lines]


def is_private(_app: Sphinx, _kind: str, _name: str, member: object, *_: object) -> bool | None:
    return (member.__doc__ or "").startswith("Not public") or None


def add_parts(_app: Sphinx, page: str, source: list[str]) -> None:
    if page == "docs/api":
        parts = re.findall(r"\]\((api/\w+)\.rst\)", source[0])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", "", *parts, "```"])


def mend_dashes(_app: Sphinx, tree: nodes.document) -> None:
    """Sphinx puts two hyphens after each parameter's name, and counts on smart quotes."""
    for text in list(tree.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(": "))


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", is_private)
    app.connect("source-read", add_parts)
    app.connect("doctree-read", mend_dashes)
    app.connect("autodoc-process-docstring", link_pages)
