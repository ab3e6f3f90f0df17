"""The tracks and photons of tau pairs in Delphes and EDM4hep files."""

from typing import Any

import awkward as ak

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.standards import (
    LEPTON_LISTS,
    RECO,
    code_branch,
    delphes_record,
    edm4hep_particles,
    edm4hep_record,
    is_delphes,
)
from taupovm.processes.taus.constants import CHARGED_PION_MASS

SOFTEST_PHOTON = 0.2


def delphes_collections(columns: Columns | None = None) -> dict[str, Any] | None:
    """Those that this file can give, or None if it is no Delphes file. Without a file, all of them."""
    if columns and not is_delphes(columns):
        return None
    collections = {
        "tracks": {
            "momentum": "EFlowTrack",
            "charge": "EFlowTrack.Charge",
            "pdg": "EFlowTrack.PID",
            "veto": "any(abs(EFlowTrack.PID) != 211)",
        },
        "photons": {
            "momentum": {"pt": "EFlowPhoton.ET", "eta": "EFlowPhoton.Eta", "phi": "EFlowPhoton.Phi"},
            "where": f"EFlowPhoton.E > {SOFTEST_PHOTON}",
        },
    }
    return collections | delphes_record(columns)


def edm4hep_collections(columns: Columns | None = None) -> dict[str, Any] | None:
    """As for Delphes. Without a file they have the names that `edm4hep_columns` gives to any."""
    reco = edm4hep_particles(columns) if columns else RECO
    if reco is None:
        return None
    particles = {"momentum": f"{reco}.momentum", "charge": f"{reco}.charge"}
    code = code_branch(columns, reco) if columns else f"{RECO}.PDG"
    collections = {
        "tracks": particles | {"veto": _other_tracks(columns, reco) if columns else "has_other_tracks"},
        "photons": particles | {"pdg": code, "where": f"{reco}.energy > {SOFTEST_PHOTON}"},
    }
    return collections | edm4hep_record(columns)


def edm4hep_veto(events: Any) -> dict[str, Any]:
    """The column `has_other_tracks`, which `edm4hep_collections` names where it has no file."""
    columns = Columns(events)
    reco = edm4hep_particles(columns)
    return {"has_other_tracks": columns.flag(_other_tracks(columns, reco))} if reco else {}


def _other_tracks(columns: Columns, reco: str) -> str:
    """The condition that a row has a charged particle which the file knows to be no pion."""
    code, mass, charged = code_branch(columns, reco), f"{reco}.mass", f"{reco}.charge != 0"
    tests = {
        code: f"abs({code}) != 211",
        mass: f"abs({mass} - {CHARGED_PION_MASS:.4f}) > 0.01",
    }
    tests = {name: test for name, test in tests.items() if columns.has(name)}
    lists = [f"len(`{name}`) > 0" for name in LEPTON_LISTS if columns.has(name)]
    is_charged = columns.value(charged)
    unmarked = ak.any(is_charged) and not any(ak.any(is_charged & (columns.value(n) != 0)) for n in tests)
    if not lists and (unmarked or not tests):
        raise InputError(
            f"nothing tells leptons from pions in {reco}: its charged particles have no code and no mass, "
            "and there are no lists Muon#0 and Electron#0, or Muon_objIdx and Electron_objIdx. Keep those "
            "branches when you skim, or describe `collections` yourself, with a `veto` for the tracks."
        )
    marked = [f"any({charged} and {name} != 0 and {test})" for name, test in tests.items()]
    return " or ".join(marked + lists + (_unlisted_leptons(columns, reco) if lists else []))


def _unlisted_leptons(columns: Columns, reco: str) -> list[str]:
    """FCC's lists lack the leptons below 2 GeV and a few others, whose energy still has the lepton's mass.

    The cut lies between the squared masses of the muon and the pion, which float32 resolves below 100 GeV.
    """
    charged, energy = f"{reco}.charge != 0", f"{reco}.energy"
    mass_squared = " - ".join(f"{name}**2" for name in (energy, *(f"{reco}.momentum.{x}" for x in "xyz")))
    resolved = f"{charged} and {energy} < 100 and {mass_squared}"
    has_masses = columns.has(energy) and ak.any(columns.value(f"{resolved} > 0.005"))
    return [f"any({resolved} < 0.015)"] if has_masses else []
