"""Belle II ntuples, as basf2's variablesToNtuple writes them: one row for each candidate.

    taupovm unfold datasets.json --processor processors/belle2.py --out results

The two sides have the prefixes `signal` and `tag`, with centre-of-mass momenta named `signal_px_CMS`,
`signal_CMS_px`, `signal_useCMSFrame_px` or `signal_useCMSFrame__bopx__bc`. A rho adds `signal_pi0`. A
three-prong side has `signal_1` and `signal_2`, the like-sign pions, and `signal_3`. `signal_charge` is the
charge of the signal tau. If you saved `signal_PDG` and its like, a row with a lepton, kaon or proton is left
out. Otherwise choose the pions in basf2 or with a `selection`.

Only an event's first candidate counts, so sort the list in basf2 or set `candidate` to your rank. For a pion
against a rho, list the file as a pi-rho and as a rho-pi dataset: each takes the rows of its own charge.
`__weight__` is a sampling rate and is not used. docs/simulation.md says how to add a simulation's truth.
"""

import re
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

import taupovm
from taupovm.processes.taus.codes import NO_PIONS

PARTICLES = {"pi": "", "pi0": "_pi0", "pi1": "_1", "pi2": "_2", "pi3": "_3"}
OTHER_SPELLINGS = re.compile(r"(.*?)(?:useCMSFrame__bo(\w+?)__bc|(?:useCMSFrame|CMS)_(\w+))")


class Belle2(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "ntuple"
    defaults: ClassVar[Mapping[str, Any]] = {
        "branches": {
            name + charge: f"{side}{infix}_{{}}_CMS"
            for charge, side in (("p", "signal"), ("m", "tag"))
            for name, infix in PARTICLES.items()
        },
        "charge": "signal_charge",
        "candidate": "__candidate__ == 0",
        "sqrt_s": "Ecms",
    }

    def columns(self, events: Any) -> Mapping[str, Any]:
        """Give the centre-of-mass variables their usual names, and rows with other tracks no charge."""
        matches = filter(None, map(OTHER_SPELLINGS.fullmatch, events.fields))
        derived = {f"{match[1]}{match[2] or match[3]}_CMS": events[match[0]] for match in matches}
        codes = [name for name in events.fields if re.fullmatch(r"(signal|tag)(_[123])?_PDG", name)]
        if codes and "signal_charge" in events.fields:
            other = np.isin([abs(np.asarray(events[name])) for name in codes], NO_PIONS).any(axis=0)
            derived["signal_charge"] = np.where(other, 0, np.asarray(events["signal_charge"]))
        return derived
