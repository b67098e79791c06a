"""Fits docstrings, which are written to be read by `help`, to the API reference."""

import re

from sphinx.application import Sphinx

_PAGE = re.compile(r"\b(docs/[\w-]+)\.md\b")


def link_pages(_app: Sphinx, _kind: str, _name: str, *rest: list[str]) -> None:
    """`docs/settings.md` becomes a link, and so a warning once that page is gone."""
    lines = rest[-1]
    lines[:] = [_PAGE.sub(r":doc:`/\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", link_pages)
