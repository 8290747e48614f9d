"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import pylops_leja

project = "pylops-leja"
release = pylops_leja.__version__
copyright = "the pylops-leja contributors"

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = "pylops-leja"
# Formulae in docstrings are rendered by MathJax, which the browser loads from the internet.
