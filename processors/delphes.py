"""Delphes output, from its particle-flow tracks and photons.

    taupovm unfold events.root --sqrt-s 91.1876 --processor processors/delphes.py --out results

An event counts if it has no electron or muon track, just the charged pions of the dataset's channel, and two
photons above 0.2 GeV for each pi0. With "role": "simulation" the truth comes from `Particle`.

`sqrt_s` says that the electron runs along +z. If the generator's first beam was the positron, give `beams`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm


class Delphes(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "Delphes"
    defaults: ClassVar[Mapping[str, Any]] = {
        "collections": {
            "tracks": {"momentum": "EFlowTrack", "charge": "EFlowTrack.Charge"},
            "photons": {
                "momentum": {"pt": "EFlowPhoton.ET", "eta": "EFlowPhoton.Eta", "phi": "EFlowPhoton.Phi"},
                "where": "EFlowPhoton.E > 0.2",
            },
            "truth": {"momentum": "Particle", "pdg": "Particle.PID", "where": "1 <= Particle.Status <= 2"},
        },
        "selection": "not any(abs(EFlowTrack.PID) == 11 or abs(EFlowTrack.PID) == 13)",
        "weight": "Event.Weight",
    }
