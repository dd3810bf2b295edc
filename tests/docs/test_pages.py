import re

import pytest

from docs.generate import PAGES
from tests.support.places import ROOT

ALL_PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("name", PAGES)
def test_the_reference_pages_match_the_program(name):
    assert (ROOT / "docs" / name).read_text() == PAGES[name](), "run `make docs`"


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_in(target), link


def test_the_readme_lists_every_page():
    readme = ALL_PAGES[0].read_text()
    assert [page.name for page in ALL_PAGES[1:] if f"docs/{page.name}" not in readme] == []
