import re

import pytest

from docs.generate import PAGES, SECTIONS
from mirec.settings.values import parse_duration
from tests.support.paths import ROOT

ALL_PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
]


@pytest.mark.parametrize("name", PAGES)
def test_the_reference_pages_match_the_program(name):
    assert (ROOT / "docs" / name).read_text() == PAGES[name](), "run `make docs`"


def test_each_duration_shown_is_the_default():
    shown = re.findall(r'`(\w+)` \| `"(\d+\w+)"`', PAGES["settings.md"]())
    fields = {key: field for _, section in SECTIONS.values() for key, field in section.model_fields.items()}
    assert "redis_deadline" in dict(shown)
    assert [parse_duration(text) for _, text in shown] == pytest.approx(
        [fields[key].default for key, _ in shown]
    )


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
    assert [page.name for page in ALL_PAGES[1:] if f"({page.relative_to(ROOT)}" not in readme] == []


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_every_table_row_has_as_many_cells_as_its_header(page):
    for table in re.findall(r"(?:^\|.*\n?)+", page.read_text(), re.MULTILINE):
        rows = table.replace(r"\|", "").splitlines()
        assert [row for row in rows if row.count("|") != rows[0].count("|")] == []


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_every_source_file_that_a_page_names_exists(page):
    paths = re.findall(r"\b(?:\w+/)+\w+\.py\b", page.read_text())
    assert [path for path in paths if not (ROOT / path).is_file()] == []


def test_every_folder_on_the_architecture_page_exists():
    folders = re.findall(r"`((?:\w+/)+)`", (ROOT / "docs" / "architecture.md").read_text())
    assert "exposure_controller/joining/" in folders
    assert [folder for folder in folders if not any((ROOT / folder).glob("*.py"))] == []
