"""The manual's code runs, and its links lead somewhere."""

import re
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torchrel as tr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(text):
    """The python blocks to run, each padded so that a traceback gives its line in the page."""
    found, lines = [], text.splitlines()
    for start, line in enumerate(lines):
        if line.strip() == "```python" and not lines[start - 1].strip().startswith("<!-- not run:"):
            end = next(k for k in range(start, len(lines)) if lines[k].strip() == "```")
            found.append("\n" * (start + 1) + textwrap.dedent("\n".join(lines[start + 1 : end])))
    return found


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_only_python_blocks_without_a_reason_against_are_run():
    page = "```python\na\n```\n<!-- not run: why -->\n```python\nb\n```\n```sh\nc\n```\n"
    assert blocks(page + "- item\n  ```python\n  d\n  ```") == ["\na", "\n" * 12 + "d"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        if page.parent != ROOT:
            # The manual shows spent budgets on purpose. The README's example must be clean.
            warnings.simplefilter("ignore", tr.ReliabilityWarning)
        for block in blocks(page.read_text(encoding="utf-8")):
            exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


def test_the_readme_links_every_page():
    readme = prose(PAGES[0])
    assert not [page for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()}" not in readme]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_to_files_and_headings(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
