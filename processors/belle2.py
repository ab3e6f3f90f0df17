"""Belle II ntuples, as basf2's variablesToNtuple writes them: one row for each candidate.

    taupovm unfold datasets.json --processor processors/belle2.py --out results

The two sides have the prefixes `signal` and `tag`, with centre-of-mass momenta named `signal_px_CMS`,
`signal_CMS_px`, `signal_useCMSFrame_px` or `signal_useCMSFrame__bopx__bc`. A rho adds `signal_pi0`. A
three-prong side has `signal_1` and `signal_2`, the like-sign pions, and `signal_3`. `signal_charge` is the
charge of the signal tau. If you saved `signal_PDG` and its like, a row with a lepton, kaon or proton is left
out of a hadronic channel. Otherwise choose the pions in basf2 or with a `selection`.

In a channel such as mu-pi, those codes tell which side is the lepton. Without them, take the other side's
mapping away: `"branches": {"mup": null}` says that the muon is the tag, and `"mum": null` that it is the signal.

Only an event's first candidate counts, so sort the list in basf2 or set `candidate` to your rank. For a pion
against a rho, list the file as a pi-rho and as a rho-pi dataset: each takes the rows of its own charge.
`__weight__` is a sampling rate and is not used. docs/simulation.md says how to add a simulation's truth.
"""

import re
from collections.abc import Mapping
from typing import Any, ClassVar

import taupovm
from taupovm.inputs.batch import Batch
from taupovm.inputs.metadata import Metadata
from taupovm.processes.taus.channels import Channel, Side
from taupovm.processes.taus.codes import NO_PIONS

PARTICLES = {"pi": "", "pi0": "_pi0", "pi1": "_1", "pi2": "_2", "pi3": "_3", "e": "", "mu": ""}
SIDES = {"p": "signal", "m": "tag"}
CODES = re.compile(r"(signal|tag)(_[123])?_PDG")
OTHER_SPELLINGS = re.compile(r"(.*?)(?:useCMSFrame__bo(\w+?)__bc|(?:useCMSFrame|CMS)_(\w+))")


class Belle2(taupovm.TomographyProcessor):
    tree: ClassVar[str | None] = "ntuple"
    defaults: ClassVar[Mapping[str, Any]] = {
        "branches": {
            name + charge: f"{side}{infix}_{{}}_CMS"
            for charge, side in SIDES.items()
            for name, infix in PARTICLES.items()
        },
        "charge": "signal_charge",
        "candidate": "__candidate__ == 0",
        "sqrt_s": "Ecms",
    }

    def columns(self, events: Any) -> Mapping[str, Any]:
        """Give the centre-of-mass variables their usual names."""
        matches = filter(None, map(OTHER_SPELLINGS.fullmatch, events.fields))
        return {f"{match[1]}{match[2] or match[3]}_CMS": events[match[0]] for match in matches}

    def read(self, events: Any, metadata: Metadata) -> Batch:
        """Rows with other tracks than the channel's get no charge, which leaves them out."""
        side, charge = Channel.named(metadata.channel).leptonic_side, getattr(metadata, "charge", None)
        codes = list(filter(CODES.fullmatch, events.fields))
        if side and charge == "signal_charge":
            rows = rows_with_lepton(side, metadata.branches, codes)
        else:
            rows = " and ".join(pion_tests(codes)) if charge and "signal_charge" in charge else ""
        if rows:
            metadata = metadata.model_copy(update={"charge": f"where({rows}, {charge}, 0)"})
        return super().read(events, metadata)


def rows_with_lepton(side: Side, branches: Mapping[str, str], codes: list[str]) -> str:
    """The condition that the lepton is on a side that is mapped for it, and that the other tracks are pions."""
    mapped = [own for suffix, own in SIDES.items() if side.decay + suffix in branches]
    places = [own for own in mapped if f"{own}_PDG" in codes] or mapped
    if not places or (len(places) == 2 and "tag_PDG" not in codes):
        raise taupovm.InputError(
            f"nothing tells whether the signal or the tag is the {side.decay}. Save signal_PDG and tag_PDG, or set "
            f'"branches": {{"{side.decay}p": null}} for the tag, or {{"{side.decay}m": null}} for the signal.'
        )
    options = []
    for own in places:
        tests = [f"{side.charge if own == 'signal' else -side.charge} * signal_charge > 0"]
        tests += pion_tests([code for code in codes if code != f"{own}_PDG"])
        if f"{own}_PDG" in codes:
            tests.append(f"abs({own}_PDG) == {abs(side.products[0].code)}")
        options.append(" and ".join(tests))
    return " or ".join(options)


def pion_tests(codes: list[str]) -> list[str]:
    return [f"abs({code}) != {other}" for code in codes for other in NO_PIONS]
