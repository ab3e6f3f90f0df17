"""Read and write the Markdown of a page, for the references and for the manual's tests."""

import re
from collections.abc import Iterable, Sequence

# Each pattern stands under its anchor in the glossary. These words mean nothing to a newcomer, or something else.
SPECIAL_TERMS = {
    "analyser": r"analysers?",
    "chsh": r"CHSH",
    "closure": r"closure",
    "concurrence": r"concurrences?",
    "cut-flow": r"cut\sflows?",
    "effective-events": r"effective\sevents",
    "fidelity": r"fidelity",
    "fixed-point": r"fixed\spoints?",
    "flat-average": r"flat\saverages?",
    "fold": r"folds?",
    "null": r"nulls?",
    "pull": r"pulls?",
}
# The references link these too. In written pages they also occur in their everyday sense, so no test asks for a link.
OTHER_TERMS = {
    "background": r"backgrounds?",
    "bound": r"bounds",
    "channel": r"channels?",
    "checkpoint": r"checkpoints?",
    "chunk": r"chunks?",
    "dataset": r"datasets?",
    "estimator": r"estimators?",
    "executor": r"executors?",
    "goodness-of-fit": r"goodness\sof\sfit",
    "ntuple": r"ntuples?",
    "pass": r"passes",
    "prior": r"priors?",
    "processor": r"processors?",
    "region": r"regions?",
    "simulation": r"simulations?",
    "spin-state": r"spin\sstates?",
    "systematic": r"systematics?",
    "toy": r"toys?",
}

FENCED = r"^ *(?P<fence>`{3,})(?s:.*?)^ *(?P=fence)"
CODE = rf"{FENCED}|`[^`]+`|\$\$[^$]+\$\$|\$[^$]+\$|<!--(?s:.*?)-->"
HEADING = r"^#+ .*"
QUOTED = r'^> .*|"[^"\n]*"'
PICTURE = r"!\[[^\]]*\]\([^)]*\)"
LINK = r"\[[^\]]*\]\([^)]*\)"
TARGET = r"(?<=\])\([^)]*\)"
STRESSED = r"\*\*[^*]+\*\*|\*[^*\s][^*\n]*\*"


def blanked(text: str, pattern: str) -> str:
    """Put spaces in place of each match, so that all else keeps its position."""
    return re.sub(pattern, lambda match: re.sub(r".", " ", match[0]), text, flags=re.M)


def first_use(page: str, term: str) -> re.Match[str] | None:
    """Find the term's first use outside code, formulas, headings, pictures and quotations."""
    prose = blanked(blanked(page, CODE), f"{HEADING}|{QUOTED}|{PICTURE}|{TARGET}")
    return re.search(rf"\b(?:{term})\b", prose, re.I)


def is_within(page: str, use: re.Match[str], pattern: str) -> bool:
    spans = (match.span() for match in re.finditer(pattern, blanked(page, CODE)))
    return any(start <= use.start() < end for start, end in spans)


def is_explained(page: str, use: re.Match[str]) -> bool:
    """Say whether a use is a link, or is stressed, as a word is where it is defined."""
    return is_within(page, use, LINK) or is_within(page, use, STRESSED)


def with_links(page: str, glossary: str, terms: dict[str, str]) -> str:
    """Link the first use of each term to its entry in the glossary."""
    for anchor, term in terms.items():
        use = first_use(page, term)
        if use and not is_within(page, use, LINK):
            page = f"{page[: use.start()]}[{use[0]}]({glossary}#{anchor}){page[use.end() :]}"
    return page


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Empty if there are no rows."""
    body = list(rows)
    lines = [heads, ["---"] * len(heads), *body] if body else []
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)
