"""Where Delphes and EDM4hep files have the leptons and the tracks of a W pair."""

from typing import Any

import awkward as ak

from taupovm.inputs.columns import Columns
from taupovm.inputs.standards import (
    RECO,
    code_branch,
    delphes_record,
    edm4hep_links,
    edm4hep_particles,
    edm4hep_record,
    lepton_list,
)
from taupovm.processes.dileptons.codes import ELECTRON, MUON
from taupovm.processes.dileptons.standards import delphes_leptons

_FLAVOURS = {"electrons": ("Electron", ELECTRON), "muons": ("Muon", MUON)}


def delphes_collections(columns: Columns | None = None) -> dict[str, Any] | None:
    """Those that this file can give, or None if it has none of Delphes's leptons. Without a file, all of them."""
    leptons = delphes_leptons(columns)
    if not leptons.keys() & _FLAVOURS.keys():
        return None
    tracks = {"tracks": {"momentum": "EFlowTrack"}} if not columns or columns.has("EFlowTrack.PT") else {}
    return leptons | tracks | _beams(delphes_record(columns))


def edm4hep_collections(columns: Columns | None = None) -> dict[str, Any] | None:
    """As for Delphes. Without a file they name the columns of `edm4hep_columns` and `edm4hep_leptons`."""
    reco = edm4hep_particles(columns) if columns else RECO
    if reco is None:
        return None
    particles = {"momentum": f"{reco}.momentum", "charge": f"{reco}.charge"}
    collections: dict[str, Any] = {
        key: particles | (_marks(columns, reco, key) if columns else {"index": f"places_of_{key}"})
        for key in _FLAVOURS
    }
    truth = {"truth": links} if (links := edm4hep_links(columns)) else {}
    return collections | {"tracks": particles} | truth | _beams(edm4hep_record(columns))


def edm4hep_leptons(events: Any) -> dict[str, Any]:
    """The columns `places_of_electrons` and `places_of_muons`, as far as the file tells them."""
    columns, found = Columns(events), {}
    for key in _FLAVOURS if (reco := edm4hep_particles(columns)) else ():
        ((kind, text),) = _marks(columns, str(reco), key).items()
        if columns.has(text):
            marks = columns.value(text)
            found[f"places_of_{key}"] = marks if kind == "index" else _places(marks)
    return found


def _places(marks: Any) -> Any:
    lists = ak.from_regular(ak.Array(marks))
    return ak.local_index(lists)[lists]


def _marks(columns: Columns, reco: str, key: str) -> dict[str, str]:
    """FCC's fast simulation lists its leptons, and a full reconstruction gives them their codes."""
    name, code = _FLAVOURS[key]
    listed = lepton_list(columns, name)
    return {"index": listed} if listed else {"where": f"abs({code_branch(columns, reco)}) == {code}"}


def _beams(record: dict[str, Any]) -> dict[str, Any]:
    return {key: own for key, own in record.items() if key == "beams"}
