"""Finding momenta, and what goes with them, by the names of the branches."""

import re
from collections.abc import Iterable

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.momenta import SPELLINGS, components

TO_FILL_IN = "FILL_IN"

TRUTH_NAME = re.compile(r"(^|[_.])(mc|gen|true|truth)|^Particle\b", re.IGNORECASE)
LEPTON_NAME = re.compile(r"(^|_)(e|el|ele|electron|mu|muon|lep|lepton)s?[pm]?[_.]", re.IGNORECASE)
PHOTON_NAME = re.compile(r"photon|gam", re.IGNORECASE)
CODE_WORDS = ("PDG", "pdgId", "PID", "pdg")
CHARGE_WORDS = ("charge", "Charge", "q")


def momentum_sources(columns: Columns) -> dict[str, bool]:
    """Each pattern or array branch that gives a momentum, and whether it gives a list of them."""
    found: dict[str, bool] = {}
    names = set(columns.names)
    for name in columns.names:
        patterns = [
            name[: match.start()] + "{}" + name[match.end() :]
            for _, words in SPELLINGS
            if words[0] != "x" or "omentum." in name
            for match in re.finditer(words[0], name)
            if all(name[: match.start()] + word + name[match.end() :] in names for word in words)
        ]
        for source in patterns or ([name] if re.search(r"(^|_)p4|p4$", name, re.IGNORECASE) else []):
            try:
                found[source] = components(columns, source)[0].ndim > 1
            except InputError:
                continue
    return found


def beside(columns: Columns, source: str, words: tuple[str, ...]) -> str | None:
    """The branch that holds another property of the same particle."""
    stem = (
        re.sub(r"useCMSFrame.*|CMS_\{\}|momentum\.\{\}|\{\}.*", "", source)
        if "{}" in source
        else f"{source}_"
    )
    stems = (stem, re.sub(r"_?p4_?", "", stem, flags=re.IGNORECASE).rstrip("_") + "_")
    return first_of(columns, (start + word for start in stems for word in words))


def first_of(columns: Columns, names: Iterable[str]) -> str | None:
    known = set(columns.names)
    return next((name for name in names if name in known), None)
