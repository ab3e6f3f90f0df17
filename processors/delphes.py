"""Delphes output, from its particle-flow tracks and photons.

    taupovm unfold events.root --sqrt-s 91.1876 --processor processors/delphes.py --out results

An event counts if its tracks are just the charged pions of the dataset's channel, with no lepton, kaon or
proton, and it has two photons above 0.2 GeV for each pi0. Its weight is `Event.Weight`.

`Particle` gives the order and the crossing angle of the beams, and with "role": "simulation" the truth. In a
file without it the beams are taken to meet head-on, the electron along +z, unless you give `beams`.

`taupovm inspect events.root` writes out the same selection as metadata that you can edit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm
from taupovm.inputs.standards import delphes_columns
from taupovm.processes.taus.standards import delphes_collections


class Delphes(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "Delphes"
    defaults: ClassVar[Mapping[str, Any]] = {"collections": delphes_collections(), "weight": "event_weight"}

    def columns(self, events: Any) -> Mapping[str, Any]:
        return delphes_columns(events)
