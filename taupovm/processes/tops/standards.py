"""Where NanoAOD and Delphes files have the particles of a top pair, and the usual demands on their quality."""

from collections.abc import Iterable
from typing import Any

import awkward as ak

from taupovm.inputs.columns import Columns
from taupovm.processes.dileptons.standards import delphes_leptons

# CMS's medium working points: of DeepJet and DeepCSV for 2018, and of CSVv2 for the start of Run 2.
_TAGGERS = {"Jet_btagDeepFlavB": 0.2783, "Jet_btagDeepB": 0.4168, "Jet_btagCSVV2": 0.8}
_MUON_FLAGS = ("Muon_tightId", "Muon_mediumId", "Muon_looseId", "Muon_isPFcand and Muon_isGlobal")
_WHOLE_RECORD = 3000  # Delphes keeps every particle of the showers.
_OUTSIDE_THE_GAP = "not 1.4442 < abs(Electron_eta + Electron_deltaEtaSC) < 1.566"


def nanoaod_layout(columns: Columns | None = None) -> dict[str, Any]:
    """Tight, isolated leptons, and tight jets. With a file, the best tagger and muon flag that it fills."""
    tagger = _first_filled(columns, _TAGGERS)
    collections = {
        "electrons": {
            "momentum": "Electron",
            "charge": "Electron_charge",
            "where": f"Electron_cutBased >= 4 and {_OUTSIDE_THE_GAP}",
        },
        "muons": {
            "momentum": "Muon",
            "charge": "Muon_charge",
            "where": f"{_first_filled(columns, _MUON_FLAGS)} and Muon_pfRelIso04_all < 0.15",
        },
        "jets": {"momentum": "Jet", "btag": tagger, "where": "(Jet_jetId & 2) != 0"},
        "truth": {"momentum": "GenPart", "pdg": "GenPart_pdgId", "mother": "GenPart_genPartIdxMother"},
    }
    return {
        "collections": collections,
        "branches": {"met": "MET"},
        "picking": {"btag_above": _TAGGERS[tagger]},
    }


def _first_filled(columns: Columns | None, names: Iterable[str]) -> str:
    """CMS's open data of 2015 have the branches of later years, with a placeholder in them."""
    filled = (name for name in names if columns and columns.has(name) and ak.any(columns.value(name) > 0))
    return next(filled, next(iter(names)))


def delphes_layout(columns: Columns | None = None) -> dict[str, Any]:
    """`Jet.BTag` has a bit for each working point of the detector card, and every card fills the first."""
    jets = {"momentum": "Jet", "btag": "Jet.BTag & 1"}
    collections = delphes_leptons(columns) | {"jets": jets}
    if "truth" in collections:
        collections["truth"] = collections["truth"] | {"entries": _WHOLE_RECORD}
    return {"collections": collections, "branches": {"met": "MissingET"}}
