"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nlmodes as nm
from nlmodes.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+)")?\n((?s:.*?))^```', re.MULTILINE)


def name(page):
    return page.name


@pytest.mark.filterwarnings("ignore::nlmodes.NlmodesWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A block with a title is a file. The Python blocks of a page share their names."""
    monkeypatch.chdir(tmp_path)
    names, blocks = {}, BLOCK.findall(page.read_text("utf-8"))
    assert blocks
    for language, title, text in blocks:
        if title:
            Path(title).write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        else:
            for line in text.splitlines():
                assert line.startswith("nlmodes ") and main(shlex.split(line)[1:]) == 0, line
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [h.lower().replace(" ", "-") for h in headings], (path, anchor)


def test_every_export_is_listed_and_every_page_is_linked():
    api, readme = ((ROOT / path).read_text("utf-8") for path in ("docs/api.md", "README.md"))
    assert [export for export in nm.__all__ if f"`{export}`" not in api] == []
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
