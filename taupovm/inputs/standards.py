"""Delphes and EDM4hep: where these formats keep the particles, their kinds, the truth and the beams."""

from collections.abc import Iterable
from typing import Any

import awkward as ak

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.weights import stated_weights
from taupovm.processes.taus.constants import CHARGED_PION_MASS

RECO, TRUE = "ReconstructedParticles", "MCParticles"
SOFTEST_PHOTON = 0.2
_RECO_NAMES = (RECO, "PandoraPFOs", "ReconstructedParticleCollection")
_TRUE_NAMES = (TRUE, "Particle", "MCParticle", "MCParticlesSkimmed", "MCParticleCollection")
# FCC's fast simulation gives every track the code 0, and marks leptons by their mass and in these lists.
_LEPTON_LISTS = [f"{kind}{suffix}.index" for kind in ("Muon", "Electron") for suffix in ("#0", "_objIdx")]


def delphes_collections(columns: Columns | None = None) -> dict[str, Any] | None:
    """Those that this file can give, or None if it is no Delphes file. Without a file, all of them."""
    if columns and not all(map(columns.has, ("EFlowTrack.PID", "EFlowPhoton.ET"))):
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
    return collections | _record(columns, "Particle", "Particle.PID", "Particle.Status")


def edm4hep_collections(columns: Columns | None = None) -> dict[str, Any] | None:
    """As for Delphes. Without a file they have the names that `edm4hep_columns` gives to any."""
    reco, true = (_among(columns, _RECO_NAMES), _among(columns, _TRUE_NAMES)) if columns else (RECO, TRUE)
    if reco is None:
        return None
    particles = {"momentum": f"{reco}.momentum", "charge": f"{reco}.charge"}
    code = _code(columns, reco) if columns else f"{RECO}.PDG"
    collections = {
        "tracks": particles | {"veto": _other_tracks(columns, reco) if columns else "has_other_tracks"},
        "photons": particles | {"pdg": code, "where": f"{reco}.energy > {SOFTEST_PHOTON}"},
    }
    return collections | _record(columns, f"{true}.momentum", f"{true}.PDG", f"{true}.generatorStatus")


def edm4hep_columns(events: Any) -> dict[str, Any]:
    """The file's collections under the usual names, with `has_other_tracks` and `event_weight`."""
    columns = Columns(events)
    reco, true = _among(columns, _RECO_NAMES), _among(columns, _TRUE_NAMES)
    derived: dict[str, Any] = {"event_weight": stated_weights(columns)}
    for field in ak.fields(events) if isinstance(events, ak.Array) else events:
        collection, _, member = field.rpartition("/")[2].partition(".")
        usual = {reco: RECO, true: TRUE}.get(collection)
        name = f"{usual}.{'PDG' if member == 'type' else member}"
        if usual and member and not columns.has(name):
            derived[name] = events[field]
    if reco:
        derived["has_other_tracks"] = columns.flag(_other_tracks(columns, reco))
    return derived


def delphes_columns(events: Any) -> dict[str, Any]:
    """`event_weight`, which is 1 where the file has none."""
    return {"event_weight": stated_weights(Columns(events))}


def _record(columns: Columns | None, momentum: str, pdg: str, status: str) -> dict[str, Any]:
    """Status 0 marks what the detector simulation made, and 1 what leaves the collision."""
    if columns and not (columns.has(pdg) and columns.has(status)):
        return {}
    record = {"momentum": momentum, "pdg": pdg}
    return {
        "truth": record | {"where": f"1 <= {status} <= 2"},
        "beams": record
        | {"where": f"{status} < 0 or {status} > 1"}
        | ({} if columns else {"optional": True}),
    }


def _among(columns: Columns, collections: Iterable[str]) -> str | None:
    return next((name for name in collections if columns.has(f"{name}.momentum.x")), None)


def _code(columns: Columns, reco: str) -> str:
    """Older files call the PDG code `type`."""
    return f"{reco}.type" if columns.has(f"{reco}.type") else f"{reco}.PDG"


def _other_tracks(columns: Columns, reco: str) -> str:
    """The condition that a row has a charged particle which the file knows to be no pion."""
    code, mass, charged = _code(columns, reco), f"{reco}.mass", f"{reco}.charge != 0"
    tests = {
        code: f"abs({code}) != 211",
        mass: f"abs({mass} - {CHARGED_PION_MASS:.4f}) > 0.01",
    }
    tests = {name: test for name, test in tests.items() if columns.has(name)}
    lists = [f"len(`{name}`) > 0" for name in _LEPTON_LISTS if columns.has(name)]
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
