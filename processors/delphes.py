"""Delphes output, for tau pairs, top pairs and W pairs.

    taupovm unfold events.root --sqrt-s 91.1876 --processor processors/delphes.py --out results
    taupovm unfold datasets.json --process tops --sqrt-s 13000 --processor processors/delphes.py --out results

Tau pairs: an event counts if its particle-flow tracks are just the charged pions, and the one electron or muon,
of the dataset's channel, and it has two photons above 0.2 GeV for each pi0.

Top pairs and W pairs: it has just two leptons in `Electron` and `Muon`, of opposite charge. A top pair also has
two jets, one with `Jet.BTag`, and `MissingET`; a W pair has few tracks. The cuts are the metadata under `picking`;
docs/picking.md lists them.

The weight is `Event.Weight`. `Particle` gives the truth of a dataset with "role": "simulation", and the order and
the crossing angle of e+e- beams. In a file without it they are taken to meet head-on, the electron along +z,
unless you give `beams`.

`taupovm inspect events.root --process NAME` writes out the same selection as metadata that you can edit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm
from taupovm.inputs.metadata import ByProcess
from taupovm.inputs.standards import weight_column
from taupovm.processes.taus import standards as taus
from taupovm.processes.tops import standards as tops
from taupovm.processes.ww import standards as ww


class Delphes(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "Delphes"
    defaults: ClassVar[Mapping[str, Any]] = {
        "collections": ByProcess(
            taus=taus.delphes_collections(),
            tops=tops.delphes_layout()["collections"],
            ww=ww.delphes_collections(),
        ),
        "branches": ByProcess(taus={}, tops=tops.delphes_layout()["branches"], ww={}),
        "weight": "event_weight",
    }

    def columns(self, events: Any) -> Mapping[str, Any]:
        return weight_column(events)
