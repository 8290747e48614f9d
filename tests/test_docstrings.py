"""Each public docstring stands by itself in `help()`, and its example runs."""

import doctest
import importlib
import importlib.util
import inspect
import pydoc
import re
from pathlib import Path

import pytest

import pylops_leja
from pylops_leja import gallery, plot

BIBLIOGRAPHY = (Path(__file__).parent.parent / "docs/bibliography.md").read_text(encoding="utf-8")
MODULES = [pylops_leja, gallery, plot] + [
    importlib.import_module(f"pylops_leja.{library}")
    for library in ("jax", "torch")
    if importlib.util.find_spec(library)
]
#: Users get these from a function, so what is documented is their attributes.
RESULTS = {"Curve", "Estimate", "Posterior", "Preconditioner", "gallery.Problem"}


def public_items():
    """Yield the name, the object and the module of each public function, class and method."""
    for module in MODULES:
        for name in module.__all__:
            item = getattr(module, name)
            path = f"{module.__name__}.{name}".removeprefix("pylops_leja.")
            if callable(item):
                yield path, item, module
            if inspect.isclass(item):
                for key, member in vars(item).items():
                    if inspect.isfunction(member) and (key[0] != "_" or key == "__call__"):
                        yield f"{path}.{key}", member, module
    yield "Lanczos.__call__", pylops_leja.Lanczos.__call__, pylops_leja


ITEMS = {name: item for name, item, _ in public_items()}
HOMES = {name: module.__name__ for name, _, module in public_items()}
each_item = pytest.mark.parametrize("name", ITEMS)


def sections(name):
    _, *parts = re.split(r"^(.+)\n-{4,}\n", inspect.getdoc(ITEMS[name]), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """Return the names that a section lists, each with its description."""
    found = {}
    for head, text in re.findall(r"^(\S.*)\n?((?: .*\n?)*)", section, re.M):
        found |= dict.fromkeys(head.partition(" : ")[0].lstrip("*").split(", "), text.strip())
    return found


@each_item
def test_the_docstring_stands_by_itself(name):
    item = ITEMS[name]
    found = sections(name)
    assert {"See Also", "Examples"} <= found.keys()
    assert not re.search(r"%\(|\b[Aa]s in\s+`\w", item.__doc__)
    if name in RESULTS:
        assert "Attributes" in found
    elif not (inspect.isclass(item) and issubclass(item, Exception)):
        described = entries(found.get("Parameters", ""))
        assert described.keys() == inspect.signature(item).parameters.keys() - {"self"}
        assert all(described.values())
        assert inspect.isclass(item) or "Returns" in found


@each_item
def test_what_it_refers_to_exists(name):
    found = sections(name)
    prefix = f"{HOMES[name]}.".removeprefix("pylops_leja.")
    for target in entries(found["See Also"]):
        known = target.removeprefix("pylops_leja.") in ITEMS or prefix + target in ITEMS
        assert known or target.startswith(("pylops_leja.jax.", "pylops_leja.torch.")), target
    for source in filter(str.strip, found.get("References", "").split("\n\n")):
        authors, title = re.match(r'(.*?\)), "(.*?)"', " ".join(source.split())).groups()
        assert f"| {authors} | {title}" in BIBLIOGRAPHY


@each_item
def test_help_shows_no_private_path(name):
    item = ITEMS[name]
    assert item.__module__ == HOMES[name]
    text = pydoc.render_doc(item, renderer=pydoc.plaintext)
    # Python lists the bases of a class under their true names.
    for base in getattr(item, "__mro__", ())[1:]:
        text = text.replace(f"{base.__module__}.{base.__name__}", "")
    assert not re.findall(r"\b(?:pylops_leja|numpy|scipy|jax|jaxlib|torch)(?:\.\w+)*\._\w+", text)


@pytest.mark.filterwarnings("error")
@each_item
def test_the_example_runs_alone(name, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    example = doctest.DocTestParser().get_doctest(ITEMS[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    if name.startswith("plot."):
        importlib.import_module("matplotlib.pyplot").close("all")
    assert attempted and not failed


def test_every_error_is_public_or_has_a_documented_base():
    documented = " ".join(sections(name).get("Raises", "") for name in ITEMS)
    bases = ["NotPositiveDefiniteError", "LinAlgError", "ValueError"]
    assert all(base in documented for base in bases)
    # These steer the work, and are caught within the package.
    signals = {"NoRoute", "OutOfBudget", "SpectrumOutsideInterval"}
    signals |= {"_NeedsRealForm", "_NotWorthwhile", "_Overtaken", "_SlightlyRough", "_TooFaint"}
    definition = re.compile(r"^class (\w+)\((?:[\w.]+\.)?(\w*(?:Error|Exception|Warning))\)", re.M)
    for path in Path(pylops_leja.__file__).parent.rglob("*.py"):
        for error, base in definition.findall(path.read_text(encoding="utf-8")):
            assert error in pylops_leja.__all__ or error in signals or base in bases, error
