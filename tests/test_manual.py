"""The manual's pages, read as files: their links, their pictures and their words."""

import json
import re
from functools import cache
from pathlib import Path

import pytest
from prose import CODE, FENCED, HEADING, SPECIAL_TERMS, blanked, first_use, is_explained, with_links

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
GLOSSARY = DOCS / "glossary.md"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md")), *sorted(DOCS.glob("*/*.ipynb"))]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@cache
def text_of(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix != ".ipynb":
        return text
    cells = json.loads(text)["cells"]
    return "\n\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


@cache
def anchors_of(page):
    """The anchors that GitHub and MyST give to headings. A repeated one gets a number."""
    anchors = []
    for heading in re.findall(HEADING, blanked(text_of(page), FENCED), re.M):
        anchors.append(re.sub(r"[^\w -]", "", heading.lstrip("#").strip().lower()).replace(" ", "-"))
    repeats = {f"{anchor}-{n}" for anchor in anchors for n in range(1, anchors.count(anchor))}
    return {*anchors, *repeats}


def links_of(page):
    """The file and the anchor of each link or picture, without those to the web."""
    targets = re.findall(r"\]\(([^):]+)\)", blanked(text_of(page), CODE))
    parts = (target.partition("#") for target in targets)
    return [((page.parent / file).resolve() if file else page, anchor) for file, _, anchor in parts]


def unexplained_terms(text):
    uses = (first_use(text, term) for term in SPECIAL_TERMS.values())
    return [
        f"{use[0]!r} in line {len(text[: use.end()].splitlines())}"
        for use in uses
        if use and not is_explained(text, use)
    ]


@each_page
def test_links_and_pictures_lead_somewhere(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links_of(page)
        if not file.exists() or (anchor and anchor not in anchors_of(file))
    ]
    assert not broken


def test_every_picture_is_shown():
    linked = {file for page in PAGES for file, _ in links_of(page)}
    assert not set(DOCS.rglob("*.png")) - linked


def test_every_page_is_in_the_contents():
    listed = {file for index in DOCS.rglob("index.md") for file, _ in links_of(index)}
    assert set(PAGES) - listed <= {ROOT / "README.md", DOCS / "index.md"}


@each_page
def test_special_terms_are_linked_or_defined_where_they_are_first_used(page):
    # The glossary is where they are all defined.
    assert page == GLOSSARY or not unexplained_terms(text_of(page))


def test_the_glossary_has_the_special_terms():
    assert set(SPECIAL_TERMS) <= anchors_of(GLOSSARY)


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("Each fold counts.", ["'fold' in line 1"]),
        (
            "The fixed\npoint, and later the [fixed point](glossary.md#fixed-point).",
            ["'fixed\\npoint' in line 2"],
        ),
        ("See [here](method.md#the-null) for the null.", ["'null' in line 1"]),
        ("Each [fold](glossary.md#fold) counts, and folds add.", []),
        ("A **fold** is a solution, and folds add.", []),
        ('# Folds\n\nUnfold `null`, "a pull".\n\n> the folds\n\n```\nfold\n```\n', []),
    ],
)
def test_a_bare_term_is_found_and_can_be_linked(text, found):
    assert unexplained_terms(text) == found
    assert not unexplained_terms(with_links(text, "glossary.md", SPECIAL_TERMS))


@each_page
def test_a_page_speaks_only_of_the_product(page):
    text = page.read_text(encoding="utf-8")
    assert not re.findall(r"\bsessions?\b|\bissues? #?\d+|\.\./shared|/work/", text, re.I)
