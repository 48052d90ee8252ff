"""The manual's links and the files that it names exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FOLDERS = "benchmarks|controller|deploy|docs|drivers|simulators|tests"
GENERATED = ("deploy/run",)


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_and_paths_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    named = re.findall(rf"`((?:{FOLDERS})/[\w./-]*)`", prose(page))
    broken += [path for path in named if not (ROOT / path).exists() and not path.startswith(GENERATED)]
    assert broken == []


def test_readme_lists_every_page():
    linked = re.findall(r"\]\((docs/[^)#]*\.md)", prose(PAGES[0]))
    assert {ROOT / path for path in linked} == set(PAGES[1:])


def test_pages_that_the_source_names_exist():
    files = [path for folder in ("controller", "drivers", "simulators") for path in (ROOT / folder).rglob("*.py")]
    named = {page for path in files for page in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8"))}
    assert len(named) > 5
    assert [page for page in named if not (ROOT / page).exists()] == []
