"""Sphinx's settings for the manual. `make docs` builds it, with no network."""

import sys
from pathlib import Path

DOCS = Path(__file__).parent
sys.path[:0] = [str(DOCS), str(DOCS.parent)]

import cwslide  # noqa: E402  (of this checkout, which has only now been put on the path)

project = "cwslide"
release = cwslide.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # puts MathJax and its fonts beside the pages
    "generated",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # so that page.md#a-heading works as it does in a repository's viewer
smartquotes = False  # which would turn the two hyphens of a flag into a dash
highlight_language = "none"

default_role = "literal"  # docstrings put code in single backticks
add_module_names = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"cwslide {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
