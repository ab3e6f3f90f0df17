"""Where NanoAOD and Delphes files have the particles of a top pair, and the usual demands on their quality."""

from typing import Any

from taupovm.inputs.columns import Columns
from taupovm.processes.dileptons.standards import delphes_leptons

# CMS's medium working point of DeepJet for 2018. Those of 2016 and 2017 lie between 0.24 and 0.31.
DEEPJET_MEDIUM = 0.2783
_OUTSIDE_THE_GAP = "not 1.4442 < abs(Electron_eta + Electron_deltaEtaSC) < 1.566"


def nanoaod_layout() -> dict[str, Any]:
    """Tight, isolated leptons, and tight jets."""
    collections = {
        "electrons": {
            "momentum": "Electron",
            "charge": "Electron_charge",
            "where": f"Electron_cutBased >= 4 and {_OUTSIDE_THE_GAP}",
        },
        "muons": {
            "momentum": "Muon",
            "charge": "Muon_charge",
            "where": "Muon_tightId and Muon_pfRelIso04_all < 0.15",
        },
        "jets": {"momentum": "Jet", "btag": "Jet_btagDeepFlavB", "where": "(Jet_jetId & 2) != 0"},
        "truth": {"momentum": "GenPart", "pdg": "GenPart_pdgId", "mother": "GenPart_genPartIdxMother"},
    }
    return {"collections": collections, "branches": {"met": "MET"}, "picking": {"btag_above": DEEPJET_MEDIUM}}


def delphes_layout(columns: Columns | None = None) -> dict[str, Any]:
    """`Jet.BTag` has a bit for each working point of the detector card, and every card fills the first."""
    jets = {"momentum": "Jet", "btag": "Jet.BTag & 1"}
    return {"collections": delphes_leptons(columns) | {"jets": jets}, "branches": {"met": "MissingET"}}
