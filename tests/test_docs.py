"""Run every snippet of the README, the manual and the docstrings."""

import doctest
import re
from pathlib import Path

import pytest

import pylops_leja

ROOT = Path(__file__).parent.parent
SNIPPET = re.compile(r"```python\n(.*?)```", re.DOTALL)
# test_mpi.py runs the MPI page on two ranks.
PAGES = [page for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) if page.name != "mpi.md"]
DOCUMENTED = [getattr(pylops_leja, name) for name in pylops_leja.__all__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page, monkeypatch, tmp_path):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for snippet in SNIPPET.findall(text):
        exec(compile(snippet, str(page), "exec"), namespace)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("item", DOCUMENTED, ids=lambda item: item.__name__)
def test_docstring_examples(item):
    assert item.__doc__
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(item):
        assert runner.run(example).failed == 0
