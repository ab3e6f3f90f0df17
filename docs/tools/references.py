"""Remake the pages in docs/reference from the code."""

from pathlib import Path

import api_reference
import commands_reference
import metadata_reference
from prose import OTHER_TERMS, SPECIAL_TERMS, with_links

FOLDER = Path(__file__).parents[1] / "reference"
MAKERS = {"api": api_reference, "commands": commands_reference, "metadata": metadata_reference}
NOTICE = (
    "<!-- Made from the code by `python docs/tools/references.py`. Edit the code, and run that again. -->"
)


def page(name: str) -> str:
    text = with_links(MAKERS[name].page(), "../glossary.md", SPECIAL_TERMS | OTHER_TERMS)
    return f"{NOTICE}\n\n{text}"


if __name__ == "__main__":
    for name in MAKERS:
        (FOLDER / f"{name}.md").write_text(page(name), encoding="utf-8")
