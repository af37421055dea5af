"""Sphinx's settings. `make docs` builds the manual in build/docs, and needs no network."""

import logging

import fsbgl_pymc

for name in ("pytensor", "arviz"):
    logging.getLogger(name).propagate = False

project = html_title = "fsbgl-pymc"
release = fsbgl_pymc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_heading_anchors = 3
default_role = "code"
highlight_language = "python"

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_theme_options = {"top_of_page_buttons": []}

add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"
