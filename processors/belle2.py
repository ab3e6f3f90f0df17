"""Belle II ntuples, as basf2's variablesToNtuple writes them: one row for each candidate.

    taupovm unfold datasets.json --processor processors/belle2.py --out results

The two sides have the prefixes `signal` and `tag`, with centre-of-mass momenta named `signal_px_CMS` or
`signal_useCMSFrame__bopx__bc`. A rho adds `signal_pi0`. A three-prong side has `signal_1` and `signal_2`,
the like-sign pions, and `signal_3`. `signal_charge` is the charge of the signal tau.

Only an event's first candidate counts, so sort the list in basf2 or set `candidate` to your rank. For a pion
against a rho, list the file as a pi-rho and as a rho-pi dataset: each takes the rows of its own charge.
`__weight__` is a sampling rate and is not used. docs/input.md says how to add a simulation's truth.
"""

import re
from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm

PARTICLES = {"pi": "", "pi0": "_pi0", "pi1": "_1", "pi2": "_2", "pi3": "_3"}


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
        """Give variables that were saved without an alias their usual one. Nothing is read yet."""
        unaliased = (re.fullmatch(r"(.*)useCMSFrame__bo(\w+?)__bc", name) for name in events.fields)
        return {f"{match[1]}{match[2]}_CMS": events[match[0]] for match in unaliased if match}
