"""Sphinx's settings for the site, which `make docs` builds from these pages and from the docstrings."""

import re
from typing import Any

import cqtraj

project, release, author = "cqtraj", cqtraj.__version__, "the authors of cqtraj"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme, html_title, html_show_copyright = "furo", f"cqtraj {release}", False

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

# The docstrings give types and shapes in words, and put code between single backticks.
default_role = "code"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_param = False


def escape_mathematics(_app: Any, _what: str, _name: str, _object: Any, _options: Any, lines: list[str]) -> None:
    """The bar of a ket and the star of `*bins` are markup to reStructuredText."""
    for index, line in enumerate(lines):
        if line == "Example:":
            return
        lines[index] = re.sub(r"`[^`]*`|([|*])", lambda match: f"\\{match[1]}" if match[1] else match[0], line)


def setup(app: Any) -> None:
    # Before Napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", escape_mathematics, priority=100)
