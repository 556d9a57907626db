"""What the docs and the workflows point to exists."""

import re

import pytest

from tests.support.commands import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WORKFLOWS = sorted((ROOT / ".github" / "workflows").glob("*.yml"))
SOURCE_FILE = re.compile(r"[`'/]((?:[a-z0-9_]+/)+[a-z0-9_]+\.py)[`')]")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!http)(.*?)\)", page.read_text("utf-8")):
        target, _, anchor = link.partition("#")
        path = page.parent / target if target else page
        assert path.exists(), link
        assert not anchor or anchor in anchors(path), link


def test_every_source_file_that_is_named_exists():
    named = {name for path in PAGES + WORKFLOWS for name in SOURCE_FILE.findall(path.read_text("utf-8"))}
    assert "tasks/datasets/catalogue.py" in named
    assert [name for name in named if not ((ROOT / name).exists() or (ROOT / "pipeline" / name).exists())] == []
