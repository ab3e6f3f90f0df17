"""What `inspect` guesses of top pairs."""

import re
from collections.abc import Mapping
from typing import Any

import awkward as ak

from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.drafting import Draft
from taupovm.inputs.layouts import TO_FILL_IN, TRUTH_NAME
from taupovm.inputs.momenta import components, mass_beside
from taupovm.inputs.standards import is_nanoaod
from taupovm.processes.dileptons import drafting as guess
from taupovm.processes.tops.metadata import JETS, TOPS
from taupovm.processes.tops.reading import met_components
from taupovm.processes.tops.standards import delphes_layout, nanoaod_layout

_TOPS = (r"t|top|t_afterFSR", r"(t|top)_?bar(_afterFSR)?|anti_?top")
_B_JETS = r"(anti_?)?b_?(jet|quark)?_?(\d|bar)?"
_MET = re.compile(r"(.*(?:met|missing_?et|etmiss|ptmiss)|(?:v|nu)_?sum)[_.](?:phi|px|x)", re.IGNORECASE)
_TAG = re.compile(r"b_?tag|isb|DL1|MV2|GN2|deep|csv", re.IGNORECASE)
_PROTON = 2212


class TopDrafter(guess.LeptonDrafter):
    def layout(self, columns: Columns, sources: Mapping[str, bool]) -> dict[str, Any]:
        singles, lists = guess.split(sources)
        if is_nanoaod(columns):
            layout = _as_filled(columns, nanoaod_layout(columns))
        elif columns.has("Jet.BTag"):
            layout = delphes_layout(columns)
            if not layout["collections"].keys() & {"electrons", "muons"}:
                layout["collections"]["leptons"] = dict.fromkeys(("momentum", "charge", "pdg"), TO_FILL_IN)
        else:
            layout = guess.with_leptons(columns, singles, guess.lepton_lists(columns, lists))
            if "collections" in layout:
                layout["collections"]["jets"] = _jet_list(columns, lists)
            else:
                layout["branches"] |= _flat_jets(columns, singles)
        if met_components(columns, layout["branches"].get("met", "met")) is None:
            layout["branches"]["met"] = _missing_momentum(columns)
        if "truth" not in layout.get("collections", {}):
            layout["branches"] |= guess.true_pair(singles, TOPS, _TOPS) or {}
        return {key: value for key, value in layout.items() if value}

    def complete(self, draft: Draft, rows: TreeRows, columns: Columns) -> None:
        super().complete(draft, rows, columns)
        lists = draft.metadata.get("collections", {})
        if (
            "truth" in lists
            or "t" in draft.metadata.get("branches", {})
            or mass_beside(columns, "t")
            or columns.has("t_E")
        ):
            draft.remarks.append(guess.HAS_TRUTH)
        if jets := lists.get("jets"):
            tag = jets.get("btag")
            draft.note(
                f"A jet counts as tagged if {tag} exceeds picking.btag_above: check that this is your working point."
                if tag
                else "Every jet counts as a b jet, and the two hardest are taken. If they are not, give them a `btag`."
            )
        if energy := _recorded_energy(columns):
            draft.metadata["sqrt_s"] = energy
        else:
            draft.remarks.append("sqrt_s is the protons' collision energy in GeV, such as 13000.")

    def stand_ins(self, draft: Draft) -> dict[str, Any]:
        unknown = draft.metadata.get("sqrt_s") == TO_FILL_IN
        return {"sqrt_s": draft.process.metadata_type.stand_in_energy} if unknown else {}


DRAFTER = TopDrafter()


def _as_filled(columns: Columns, layout: dict[str, Any]) -> dict[str, Any]:
    """Versions of NanoAOD differ in their taggers and flags, and data have no record."""
    if not columns.has("GenPart_pdgId"):
        del layout["collections"]["truth"]
    for own in layout["collections"].values():
        own |= {key: TO_FILL_IN for key in ("where", "btag") if key in own and not columns.has(own[key])}
    return layout


def _jet_list(columns: Columns, lists: list[str]) -> dict[str, str]:
    if tagged := guess.named(lists, r"b_?jets?"):
        return {"momentum": tagged[0]}
    source = next(iter(guess.named(lists, r"jets?")), TO_FILL_IN)
    tags = [
        name for name in columns.names if name.startswith(source.partition("{}")[0]) and _TAG.search(name)
    ]
    return {"momentum": source} | ({"btag": tags[0] if len(tags) == 1 else TO_FILL_IN} if tags else {})


def _flat_jets(columns: Columns, singles: list[str]) -> dict[str, Any]:
    found = guess.named(singles, _B_JETS) or guess.named(singles, r"(j|jet)_?\d")
    if len(found) != 2:
        return dict.fromkeys(JETS, TO_FILL_IN)
    massless = [
        name
        for name, source in zip(JETS, found, strict=True)
        if len(components(columns, source, energy=True)) < 4 and not mass_beside(columns, source)
    ]
    return guess.mapping(JETS, found) | {f"{name}_mass": TO_FILL_IN for name in massless}


def _missing_momentum(columns: Columns) -> str:
    stems = {found[1] for name in columns.names if (found := _MET.fullmatch(name))}
    measured = [
        stem for stem in sorted(stems) if not TRUTH_NAME.search(stem) and met_components(columns, stem)
    ]
    return min(measured, key=lambda stem: ("Puppi" not in stem, len(stem)), default=TO_FILL_IN)


def _recorded_energy(columns: Columns) -> float | None:
    """That of the protons with which a Delphes record begins."""
    if not (columns.rows and columns.has("Particle.PID") and columns.has("Particle.E")):
        return None
    codes, energies = (ak.to_list(columns.value(f"Particle.{name}")[0][:2]) for name in ("PID", "E"))
    is_of_protons = [abs(code) for code in codes] == [_PROTON] * 2
    return float(f"{2 * (energies[0] * energies[1]) ** 0.5:.6g}") if is_of_protons else None
