"""The Sphinx settings of `make docs`. Its source folder is the repository's root."""

import sys
from pathlib import Path

import cellbeam

sys.path.insert(0, str(Path(__file__).parent))

project = "Cellbeam"
release = cellbeam.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "hyphens",
    "mathml",
    "plain_pages",
    "reference",
]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "tests/release/README.md"]
exclude_patterns = [".*", "build", "docs/site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6
myst_dmath_allow_space = False  # as on GitHub, so that a page reads the same in both places
smartquotes = False  # it would turn the two hyphens of a flag into a dash

default_role = "py:obj"  # `name` in a docstring is code, and a link if the reference has it
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # docstrings give shapes and units, which say more
autodoc_preserve_defaults = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 140

html_theme = "furo"
html_title = f"Cellbeam {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_show_sphinx = False
html_domain_indices = False
html_show_search_summary = False  # a browser will not fetch the excerpts from file://
