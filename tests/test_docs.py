"""Run every snippet of the README and the manual, and check what they show."""

import inspect
import re
from decimal import Decimal
from pathlib import Path

import pytest

import pylops_leja

ROOT = Path(__file__).parent.parent
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
#: Python code, and the output that a text block right after it shows.
SNIPPET = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
SNIPPETS = [
    pytest.param(*match.groups(), id=f"{page.name}-{number}")
    for page, text in PAGES.items()
    if page.name != "mpi.md"  # test_mpi.py runs that one on two ranks.
    for number, match in enumerate(SNIPPET.finditer(text), 1)
]

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
FIGURE = re.compile(rf"({NUMBER})(?: ± ({NUMBER})|(?=( products| calls)))?")
#: Rounding on another platform can change a decision, and with it the work and the bar.
WORK_FACTOR = 3
#: A decimal without a bar may be off by this share, or by two in its last digit.
RELATIVE = 0.02


def last_digit(number):
    return 10.0 ** Decimal(number).as_tuple().exponent


def same_figure(shown, printed):
    (a, bar, work), (b, new_bar, _) = shown, printed
    gap = abs(float(a) - float(b))
    if bar and new_bar:
        # A smaller bar is no fault: an exact route may be the cheapest here.
        modest = float(new_bar) <= WORK_FACTOR * float(bar) + last_digit(a)
        return modest and gap <= float(bar) + float(new_bar) + max(last_digit(a), last_digit(b))
    if bar or new_bar:
        return False
    if work:
        return float(a) / WORK_FACTOR <= float(b) <= float(a) * WORK_FACTOR
    return gap <= RELATIVE * abs(float(a)) + 2 * last_digit(a) * ("." in a)


def same_output(shown, printed):
    if FIGURE.sub("#", shown) != FIGURE.sub("#", printed):
        return False
    return all(map(same_figure, FIGURE.findall(shown), FIGURE.findall(printed)))


@pytest.mark.parametrize(
    "printed, same",
    [
        ("101.5 ± 1.2 from 90 products, t = 0.51, (2, 8)", True),
        ("100.300 ± 0.001 from 50 products, t = 0.50, (2, 8)", True),
        ("103.0 ± 1.0 from 50 products, t = 0.50, (2, 8)", False),
        ("100.0 ± 9.0 from 50 products, t = 0.50, (2, 8)", False),
        ("100.0 ± 1.0 from 500 products, t = 0.50, (2, 8)", False),
        ("100.0 ± 1.0 from 50 products, t = 0.56, (2, 8)", False),
        ("100.0 ± 1.0 from 50 products, t = 0.50, (3, 8)", False),
        ("100.0 ± 1.0 from 50 calls, t = 0.50, (2, 8)", False),
    ],
)
def test_outputs_may_differ_only_within_their_bars(printed, same):
    assert same_output("100.0 ± 1.0 from 50 products, t = 0.50, (2, 8)", printed) == same


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code, shown", SNIPPETS)
def test_a_snippet_runs_alone_and_prints_what_is_shown(code, shown, capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    printed = capsys.readouterr().out
    assert shown is None or same_output(shown, printed), f"shown:\n{shown}\nprinted:\n{printed}"


def anchors(text):
    headings = re.findall(r"^#+ (.*)", text, re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(PAGES[target]), f"{path}#{anchor}"


def test_the_table_of_keywords_follows_the_signatures():
    table = re.search(r"^\| function \|.*?\n\n", PAGES[ROOT / "docs/options.md"], re.M | re.S)[0]
    header, _, *rows = (line.strip("|").split("|") for line in table.strip().splitlines())
    assert rows
    for names, *cells in rows:
        for name in re.findall(r"`(\w+)`", names):
            taken = inspect.signature(getattr(pylops_leja, name)).parameters
            for keywords, cell in zip(header[1:], cells, strict=True):
                # A tick stands for all the keywords of its column.
                offered = re.findall(r"`(\w+)`", keywords)
                claimed = offered if "✓" in cell else re.findall(r"`(\w+)`", cell)
                assert {x for x in offered + claimed if x in taken} == set(claimed), name


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/api.rst").read_text(encoding="utf-8")
    entries = re.findall(r"^\.\. auto\w+:: (?:pylops_leja\.)?(\w+)", reference, re.M)
    assert set(pylops_leja.__all__) <= set(entries)


def test_the_readme_quotes_measured_rows_and_the_held_out_coverage():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    benchmarks = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    figures = readme.split("## Figures")[1].split("## Limits")[0]
    rows = [line for line in figures.splitlines() if line.startswith("|")]
    assert rows
    assert set(rows) <= set(benchmarks.splitlines())
    held_out = next(line for line in benchmarks.splitlines() if line.startswith("| **held out**"))
    runs, coverage = held_out.split(" | ")[1:3]
    assert f"{coverage} of {runs} runs" in figures
