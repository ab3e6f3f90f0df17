"""EDM4hep files, as the FCC-ee and other Key4hep chains write them.

    taupovm unfold events.root --sqrt-s 91.1876 --processor processors/edm4hep.py --out results

An event counts if `ReconstructedParticles` has no electron or muon, just the charged pions of the dataset's
channel, and two photons above 0.2 GeV for each pi0. With "role": "simulation" the truth comes from
`MCParticles`. Copy this file if your collections have other names, such as PandoraPFOs.

`sqrt_s` says that the beams meet head-on, the electron along +z. With a crossing angle, give `beams`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm

RECO, TRUE = "ReconstructedParticles", "MCParticles"


class Edm4hep(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "events"
    defaults: ClassVar[Mapping[str, Any]] = {
        "collections": {
            "tracks": {"momentum": f"{RECO}.momentum", "charge": f"{RECO}.charge"},
            "photons": {
                "momentum": f"{RECO}.momentum",
                "pdg": f"{RECO}.PDG",
                "where": f"{RECO}.energy > 0.2",
            },
            # Status 0 marks what the detector simulation made.
            "truth": {
                "momentum": f"{TRUE}.momentum",
                "pdg": f"{TRUE}.PDG",
                "where": f"1 <= {TRUE}.generatorStatus <= 2",
            },
        },
        "selection": f"not any(abs({RECO}.PDG) == 11 or abs({RECO}.PDG) == 13)",
    }

    def columns(self, events: Any) -> Mapping[str, Any]:
        """Older files call the PDG code `type`."""
        older = [name for name in events.fields if name.rpartition("/")[2] == f"{RECO}.type"]
        return {f"{RECO}.PDG": events[name] for name in older}
