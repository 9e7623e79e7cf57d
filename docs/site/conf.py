"""The site's settings. Build it with ``sphinx-build -W -c docs/site docs build/site``."""

import sys
from pathlib import Path

import cvxgraph

sys.path.insert(0, str(Path(__file__).parent))

project = "cvxgraph"
release = cvxgraph.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "pages"]
exclude_patterns = ["site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types, with their shapes
default_role = "code"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"cvxgraph {release}"
html_copy_source = html_show_copyright = html_show_sphinx = False
