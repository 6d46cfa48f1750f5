"""The manual and the docstrings: their code runs, their links lead somewhere, and the API page is whole."""

import doctest
import inspect
import re
import sys
from pathlib import Path

import pytest
import torch

import gemuot_torch

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(gemuot_torch, name) for name in gemuot_torch.__all__ if name != "penalties"}
PUBLIC |= {name: getattr(gemuot_torch.penalties, name) for name in gemuot_torch.penalties.__all__}


def samples(page):
    """The page's Python blocks, each padded so that a traceback gives its line on the page."""
    text = page.read_text("utf-8")
    blocks = re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in blocks]


def _anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


# `test_distributed` runs that page's sample, under torchrun.
RUNNABLE = [page for page in PAGES if samples(page) and page.name != "distributed.md"]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_every_code_sample_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for sample in samples(page):
            exec(compile(sample, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in _anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_api_page_names_every_public_object_and_argument():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    for name, public in PUBLIC.items():
        assert name in words
        if name not in ("Alignment", "Solution", "Status", "ConvergenceWarning"):
            arguments = inspect.signature(public).parameters.values()
            assert {item.name for item in arguments if item.kind != item.VAR_KEYWORD} <= words, name


def test_the_examples_in_docstrings_give_what_they_show():
    results = [doctest.testmod(sys.modules[name]) for name in {item.__module__ for item in PUBLIC.values()}]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
