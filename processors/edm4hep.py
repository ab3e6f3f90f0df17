"""EDM4hep files, as the FCC-ee and other Key4hep chains write them, for tau pairs and W pairs.

    taupovm unfold events.root --sqrt-s 91.1876 --processor processors/edm4hep.py --out results
    taupovm unfold datasets.json --process ww --sqrt-s 240 --processor processors/edm4hep.py --out results

The particles are those of `ReconstructedParticles` (or `PandoraPFOs`), and the weight is `EventHeader.weight`.

Tau pairs: an event counts if its tracks are just the charged pions, and the one electron or muon, of the dataset's
channel, and it has two photons above 0.2 GeV for each pi0. A track is no pion if its code or its mass says so, or
if it is in the list of muons or electrons. FCC's fast simulation leaves soft leptons out of those lists, so they
are told by their energy and momentum, which no detector could.

W pairs: it has just two leptons, of opposite charge, and few tracks. Leptons are those in the lists, or in a file
without lists those with their code. The cuts are the metadata under `picking`; docs/picking.md lists them.

`MCParticles` (or `Particle`) gives the order and the crossing angle of the beams, and with "role":
"simulation" the truth. In a file without it the beams are taken to meet head-on, the electron along +z,
unless you give `beams`.

`taupovm inspect events.root --process NAME` writes out the same selection as metadata that you can edit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm
from taupovm.inputs.metadata import ByProcess
from taupovm.inputs.standards import edm4hep_columns
from taupovm.processes.taus import standards as taus
from taupovm.processes.ww import standards as ww


class Edm4hep(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "events"
    defaults: ClassVar[Mapping[str, Any]] = {
        "collections": ByProcess(taus=taus.edm4hep_collections(), ww=ww.edm4hep_collections()),
        "weight": "event_weight",
    }

    def columns(self, events: Any) -> Mapping[str, Any]:
        """Whatever the file calls its collections, they go by `ReconstructedParticles` and `MCParticles`."""
        return edm4hep_columns(events) | taus.edm4hep_veto(events) | ww.edm4hep_leptons(events)
