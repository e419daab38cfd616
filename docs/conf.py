"""Sphinx settings. Neither building the manual nor reading it needs a network."""

import bmnet

project = "bmnet"
release = bmnet.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
# The tables in figures/ are included by other pages.
exclude_patterns = ["_build", "figures/*.md", "jupyter_execute", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True

autodoc_member_order = "bysource"
autodoc_mock_imports = ["torch"]
autodoc_typehints = "none"
strip_signature_backslash = True  # keeps the last underscore of scikit-learn's fitted attributes
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"bmnet {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
