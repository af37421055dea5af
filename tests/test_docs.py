"""The examples in the README and the manual run as printed, and their links lead somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs.draw import run_examples, shown_by

plt.switch_backend("agg")
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.slow)
        for page in PAGES
        if "```python" in page.read_text(encoding="utf-8")
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        assert "fs" in run_examples(page)
    finally:
        plt.close("all")
    assert all((tmp_path / name).exists() for name in shown_by(page))


def test_links_lead_somewhere():
    broken = [
        (page.name, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
        if not (page.parent / link).exists()
    ]
    assert not broken


def test_the_readme_links_to_headings_that_exist():
    """`make docs` checks those of the other pages."""
    links = re.findall(r"\]\((docs/[^)#]+)#([^)]+)", PAGES[0].read_text(encoding="utf-8"))
    assert links
    for name, anchor in links:
        headings = re.findall(r"^#+ (.*)", (ROOT / name).read_text(encoding="utf-8"), re.M)
        assert anchor in {re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings}
