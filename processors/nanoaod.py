"""Dileptonic top pairs from CMS's NanoAOD.

    taupovm unfold datasets.json --sqrt-s 13000 --processor processors/nanoaod.py --out results

An event counts if it has just two tight, isolated leptons, of opposite charge, and two tight jets, one of them
tagged by DeepJet. The two jets with the highest tags are taken, with `MET`. The weight is `genWeight`, and with
"role": "simulation" the truth comes from `GenPart`. List every simulated event, unskimmed.

The cuts are the metadata under `picking`; docs/picking.md lists them. Set `btag_above` to the working point
of your year. Triggers and noise filters go in `selection`, and scale factors in `weight`. No jet, lepton or
missing momentum is corrected here.

The branches are those of Run 2's version 9. For others, and for the open data of 2015, which leave DeepJet
and the muons' flags empty, start from `taupovm inspect FILE --process tops`. It writes out the same
selection as metadata that you can edit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm
from taupovm.inputs.metadata import ByProcess
from taupovm.inputs.standards import weight_column
from taupovm.processes.tops.standards import nanoaod_layout


class NanoAOD(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "Events"
    defaults: ClassVar[Mapping[str, Any]] = {
        "process": "tops",
        "weight": "event_weight",
        **{key: ByProcess(tops=value) for key, value in nanoaod_layout().items()},
    }

    def columns(self, events: Any) -> Mapping[str, Any]:
        return weight_column(events)
