"""BESIII ntuples with array branches of lab four-momenta (px, py, pz, E).

    taupovm unfold datasets.json --processor processors/besiii.py --out results

It reads `p4_trk[n][4]` with `charge[n]`, `p4_pi0[n][4]` and `Ebeam`. An event counts if it has just the
tracks and pi0s of the dataset's channel. For an ntuple without pi0s, set "collections": {"pi0s": null}.
For a channel with a lepton, add the tracks that you identify as such, with a flag of your own, as in
"collections": {"muons": {"momentum": "p4_trk", "charge": "charge", "where": "is_muon"}}.

The beams cross at 22 mrad, so their sum moves along +x. The positron is taken to run along +z: check that
against your simulation, since the data cannot tell, and the other choice mirrors cos(theta).
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm


class Besiii(taupovm.TomographyProcessor):
    defaults: ClassVar[Mapping[str, Any]] = {
        "collections": {
            "tracks": {"momentum": "p4_trk", "charge": "charge"},
            "pi0s": {"momentum": "p4_pi0"},
        },
        # Ebeam is half the centre-of-mass energy.
        "beams": {
            "electron": ["Ebeam * tan(0.011)", 0, "-Ebeam", "Ebeam / cos(0.011)"],
            "positron": ["Ebeam * tan(0.011)", 0, "Ebeam", "Ebeam / cos(0.011)"],
        },
    }
