"""Delphes, EDM4hep and NanoAOD: where these formats keep the particles, their kinds, the truth and the beams."""

from collections.abc import Iterable
from typing import Any

import awkward as ak

from taupovm.inputs.columns import Columns
from taupovm.inputs.weights import stated_weights

RECO, TRUE = "ReconstructedParticles", "MCParticles"
_RECO_NAMES = (RECO, "PandoraPFOs", "ReconstructedParticleCollection")
_PARENTS = f"_{TRUE}_parents.index"
_TRUE_NAMES = (TRUE, "Particle", "MCParticle", "MCParticlesSkimmed", "MCParticleCollection")
# FCC's fast simulation gives every track the code 0, and marks leptons by their mass and in these lists.
LEPTON_LISTS = [f"{kind}{suffix}.index" for kind in ("Muon", "Electron") for suffix in ("#0", "_objIdx")]


def is_nanoaod(columns: Columns) -> bool:
    return all(map(columns.has, ("Muon_pt", "Electron_pt", "Jet_pt", "luminosityBlock")))


def is_delphes(columns: Columns) -> bool:
    return all(map(columns.has, ("EFlowTrack.PID", "EFlowPhoton.ET")))


def delphes_record(columns: Columns | None = None) -> dict[str, Any]:
    """The collections `truth` and `beams`, if this file can give them. Without a file, both."""
    return _record(columns, "Particle", "Particle.PID", "Particle.Status")


def edm4hep_record(columns: Columns | None = None) -> dict[str, Any]:
    """As for Delphes. Without a file they have the names that `edm4hep_columns` gives to any."""
    true = _among(columns, _TRUE_NAMES) if columns else TRUE
    return _record(columns, f"{true}.momentum", f"{true}.PDG", f"{true}.generatorStatus")


def edm4hep_links(columns: Columns | None = None) -> dict[str, Any] | None:
    """The generator record with its mothers, as a collection; None if this file lacks them."""
    true = _among(columns, _TRUE_NAMES) if columns else TRUE
    table = _parents(columns, true) if columns else _PARENTS
    if table is None:
        return None
    mother = [f"{true}.parents_begin", f"{true}.parents_end", table]
    return {"momentum": f"{true}.momentum", "pdg": f"{true}.PDG", "mother": mother}


def _parents(columns: Columns, true: str | None) -> str | None:
    """Older files number a collection's relations, and the parents come first."""
    return next(filter(columns.has, (f"_{true}_parents.index", f"{true}#0.index")), None)


def lepton_list(columns: Columns, kind: str) -> str | None:
    """The branch with the places of the kind `Electron` or `Muon` among the reconstructed particles."""
    return next((name for name in LEPTON_LISTS if name.startswith(kind) and columns.has(name)), None)


def edm4hep_particles(columns: Columns) -> str | None:
    """This file's name for the reconstructed particles, or None if it is no EDM4hep file."""
    return _among(columns, _RECO_NAMES)


def edm4hep_columns(events: Any) -> dict[str, Any]:
    """The file's collections under the usual names, with `event_weight`."""
    columns = Columns(events)
    reco, true = _among(columns, _RECO_NAMES), _among(columns, _TRUE_NAMES)
    derived: dict[str, Any] = {"event_weight": stated_weights(columns)}
    parents = _parents(columns, true)
    for field in ak.fields(events) if isinstance(events, ak.Array) else events:
        collection, _, member = field.rpartition("/")[2].partition(".")
        usual = {reco: RECO, true: TRUE}.get(collection)
        name = f"{usual}.{'PDG' if member == 'type' else member}"
        if usual and member and not columns.has(name):
            derived[name] = events[field]
        elif f"{collection}.{member}" == parents != _PARENTS:
            derived[_PARENTS] = events[field]
    return derived


def weight_column(events: Any) -> dict[str, Any]:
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


def code_branch(columns: Columns, reco: str) -> str:
    """Older files call the PDG code `type`."""
    return f"{reco}.type" if columns.has(f"{reco}.type") else f"{reco}.PDG"
