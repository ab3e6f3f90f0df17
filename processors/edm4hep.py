"""EDM4hep files, as the FCC-ee and other Key4hep chains write them.

    taupovm unfold events.root --sqrt-s 91.1876 --processor processors/edm4hep.py --out results

An event counts if `ReconstructedParticles` (or `PandoraPFOs`) has just the charged pions of the dataset's
channel, and two photons above 0.2 GeV for each pi0. A track is no pion if its code or its mass says so, or if
it is in the list of muons or electrons. FCC's fast simulation leaves soft leptons out of those lists, so they
are told by their energy and momentum, which no detector could. The event's weight is `EventHeader.weight`.

`MCParticles` (or `Particle`) gives the order and the crossing angle of the beams, and with "role":
"simulation" the truth. In a file without it the beams are taken to meet head-on, the electron along +z,
unless you give `beams`.

`taupovm inspect events.root` writes out the same selection as metadata that you can edit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm
from taupovm.inputs.standards import edm4hep_columns
from taupovm.processes.taus.standards import edm4hep_collections, edm4hep_veto


class Edm4hep(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "events"
    defaults: ClassVar[Mapping[str, Any]] = {"collections": edm4hep_collections(), "weight": "event_weight"}

    def columns(self, events: Any) -> Mapping[str, Any]:
        """Whatever the file calls its collections, they go by `ReconstructedParticles` and `MCParticles`."""
        return edm4hep_columns(events) | edm4hep_veto(events)
