"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import inspect

from docutils import nodes
from numpydoc.xref import DEFAULT_LINKS
from sphinx import addnodes
from sphinx.ext.autodoc.mock import mock, undecorate
from sphinx.util.inspect import stringify_signature

import pylops_leja
from pylops_leja import gallery, plot

project = "pylops-leja"
release = pylops_leja.__version__
copyright = "the pylops-leja contributors"

# The last one copies MathJax into the build, so that formulae render without a network.
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx-mathjax-offline"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_mock_imports = ["jax", "torch"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
# Only our own types are linked: the manuals of Python and NumPy would need a network.
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS}
numpydoc_xref_aliases |= {name: f"pylops_leja.{name}" for name in pylops_leja.__all__}

# Sphinx looks through one mocked decorator, and would leave out this function, which has two.
with mock(autodoc_mock_imports):
    from pylops_leja import torch

    torch.logdet_grad = undecorate(torch.logdet_grad)

html_theme = "furo"
html_title = "pylops-leja"

PUBLIC = {
    *pylops_leja.__all__,
    *(f"gallery.{name}" for name in gallery.__all__),
    *(f"plot.{name}" for name in plot.__all__),
}


def link_public_names(app, doctree):
    """Link each public name in code font to its entry, so that the pages stay plain Markdown."""
    for literal in list(doctree.findall(nodes.literal)):
        name = literal.astext().removeprefix("pylops_leja.").partition("(")[0]
        owner = name if name in PUBLIC else name.partition(".")[0]
        linked = isinstance(literal.parent, nodes.reference | nodes.title | addnodes.pending_xref)
        if owner in PUBLIC and not linked:
            target = f"pylops_leja.{owner}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            link["refwarn"] = True
            literal.replace_self(link)
            link += literal


def constructor_signature(app, what, name, item, options, signature, returns):
    """Show an operator's own arguments, where Sphinx takes the catch-all ones of `__new__`."""
    if what == "class" and "**kwargs" in (signature or ""):
        return stringify_signature(inspect.signature(item), show_annotation=False), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", constructor_signature)
    # Before Sphinx copies the headings into the table of contents.
    app.connect("doctree-read", link_public_names, priority=400)
