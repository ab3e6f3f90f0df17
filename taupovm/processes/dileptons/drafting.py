"""Guessing from the names of branches where an ntuple has its leptons, and the units."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import awkward as ak
import numpy as np

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.drafting import Draft, Drafter
from taupovm.inputs.layouts import CHARGE_WORDS, CODE_WORDS, TO_FILL_IN, TRUTH_NAME, beside
from taupovm.inputs.momenta import components
from taupovm.processes.dileptons.codes import ELECTRON, MUON
from taupovm.processes.dileptons.metadata import LEPTONS, TRUE_LEPTONS

HAS_TRUTH = 'It has true particles: with "role": "simulation" it can correct data.'
PLUS, MINUS = r"_?(p|plus|pos|positive)", r"_?(m|n|minus|neg|negative)"
_LEPTON = r"(l|lep|lept|lepton|e|el|ele|electron|mu|muon)"
# `l` alone is the negative lepton only beside its antiparticle.
_SIGNED = (rf"{_LEPTON}{PLUS}|{_LEPTON}_?bar|anti_?{_LEPTON}", rf"{_LEPTON}{MINUS}|l|lep|lepton")
_NUMBERED = rf"((sub_?)?lead(ing)?_?)?{_LEPTON}_?\d?"
_LISTS = {"electrons": r"(e|el|ele|electron)s?", "muons": r"(mu|muon)s?", "leptons": r"(l|lep|lepton)s?"}
_MARKS = re.compile(r"(^|_)(mc|gen|true|truth|reco|rec|good|selected|p4)(?=_|$)|^(gen|true)", re.IGNORECASE)
_CODES = (*CODE_WORDS, "pid", "pdgid", "id", "type")
_MOTHERS = ("genPartIdxMother", "M1", "mother", "mother_index", "parent")
# No lepton has a typical transverse momentum between this in GeV and in MeV.
_LARGEST_IN_GEV = 2000


class LeptonDrafter(Drafter):
    def complete(self, draft: Draft, rows: TreeRows, columns: Columns) -> None:
        layout = draft.metadata
        lists, branches = layout.get("collections", {}), layout.get("branches", {})
        listed = [own["momentum"] for name, own in lists.items() if name in _LISTS]
        if _typical_pt(columns, listed or [branches.get("lp", "lp")]) > _LARGEST_IN_GEV:
            layout["units"] = "MeV"
            draft.remarks.append("The momenta are so large that they must be in MeV.")
        if listed:
            usual = draft.process.metadata_type.model_fields["picking"].default_factory().model_dump()
            layout["picking"] = usual | layout.get("picking", {})
        if "leptons" in lists and "pdg" not in lists["leptons"]:
            draft.note(
                "Nothing tells electrons from muons, so the cuts on pairs of one flavour are not made."
            )
        layout["sqrt_s"] = TO_FILL_IN


def named(sources: Iterable[str], pattern: str, true: bool = False) -> list[str]:
    """The measured `sources`, or the `true` ones, whose name is the `pattern` but for marks such as `gen_`."""
    return [
        source
        for source in sources
        if bool(TRUTH_NAME.search(source)) == true and re.fullmatch(pattern, _stem(source), re.IGNORECASE)
    ]


def mapping(names: Iterable[str], sources: Iterable[str]) -> dict[str, str]:
    """For `branches`, without the names that are the default."""
    return {name: source for name, source in zip(names, sources, strict=True) if source != f"{name}_{{}}"}


def split(sources: Mapping[str, bool]) -> tuple[list[str], list[str]]:
    """Those of single particles, and those of lists."""
    return [s for s, is_list in sources.items() if not is_list], [
        s for s, is_list in sources.items() if is_list
    ]


def true_pair(singles: list[str], names: tuple[str, str], patterns: tuple[str, str]) -> dict[str, str] | None:
    """The `branches` for two particles that no detector sees, so that their names need no mark."""
    found = _one_each(singles, patterns, true=True) or _one_each(singles, patterns)
    return None if found is None else mapping(names, found)


def with_leptons(columns: Columns, singles: list[str], collections: dict[str, Any]) -> dict[str, Any]:
    """A layout with the measured and the true leptons, from the `collections` if they have them."""
    true = None if "truth" in collections else _one_each(singles, _SIGNED, true=True)
    layout = {"collections": collections, "branches": {}} if collections else _flat_layout(columns, singles)
    layout["branches"] |= mapping(TRUE_LEPTONS, true) if true else {}
    return layout


def _flat_layout(columns: Columns, singles: list[str]) -> dict[str, Any]:
    if signed := _one_each(singles, _SIGNED):
        return {"branches": mapping(LEPTONS, signed)}
    pair = named(singles, _NUMBERED)
    charges = [charge for source in pair if (charge := _charge(columns, source))]
    if len(pair) != 2 or len(charges) != 2:
        return {"branches": dict.fromkeys(LEPTONS, TO_FILL_IN)}
    return {
        "branches": mapping(LEPTONS, pair),
        "charge": charges[0],
        "selection": " * ".join(charges) + " < 0",
    }


def lepton_lists(columns: Columns, lists: list[str]) -> dict[str, Any]:
    """The collections of the leptons and of a generator record; none without leptons."""
    found = {}
    for key, pattern in _LISTS.items():
        for source in named(lists, pattern)[:1]:
            marks = {"charge": beside(columns, source, CHARGE_WORDS), "pdg": _code(columns, source)}
            if key != "leptons" and marks["charge"]:
                del marks["pdg"]
            found[key] = {"momentum": source} | (
                {k: v for k, v in marks.items() if v} or {"charge": TO_FILL_IN}
            )
    if len(found) > 1:
        found.pop("leptons", None)
    for source in lists if found else ():
        if (pdg := beside(columns, source, _CODES)) and (mother := beside(columns, source, _MOTHERS)):
            found.setdefault("truth", {"momentum": source, "pdg": pdg, "mother": mother})
    return found


def _stem(source: str) -> str:
    return re.sub(r"[_.]+", "_", _MARKS.sub("", re.sub(r"[_.]?\{\}", "", source))).strip("_")


def _one_each(singles: list[str], patterns: tuple[str, str], true: bool = False) -> list[str] | None:
    found = [named(singles, pattern, true) for pattern in patterns]
    return found[0] + found[1] if [len(own) for own in found] == [1, 1] else None


def _code(columns: Columns, source: str) -> str | None:
    """A branch that is named like a code counts only if it holds those of electrons or muons."""
    name = beside(columns, source, _CODES)
    return name if name and np.isin(abs(_numbers(columns.value(name))), (ELECTRON, MUON)).any() else None


def _charge(columns: Columns, source: str) -> str | None:
    """A number with the sign of the charge. A code must be negative somewhere, or it may have no sign."""
    code = _code(columns, source)
    signed = code and np.any(columns.number(code) < 0)
    return beside(columns, source, CHARGE_WORDS) or (f"-{code}" if signed else None)


def _typical_pt(columns: Columns, sources: list[Any]) -> float:
    try:
        sizes = np.concatenate([_numbers(np.hypot(*components(columns, own)[:2])) for own in sources])
    except InputError:
        return 0.0
    return float(np.median(sizes[sizes > 0])) if np.any(sizes > 0) else 0.0


def _numbers(values: Any) -> Any:
    return ak.to_numpy(ak.ravel(values))
