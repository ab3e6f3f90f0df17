"""What `convert` writes of top pairs."""

import numpy as np

from taupovm.inputs.conversion import Converter
from taupovm.inputs.decay_tree import Four, Record, mass, total
from taupovm.processes.dileptons.codes import TOP, W
from taupovm.processes.dileptons.decays import both_decays, last_copy, why_left_out
from taupovm.processes.tops.metadata import JETS, LEPTONS, TOPS
from taupovm.processes.tops.reading import is_from_top


def top_pair(record: Record) -> tuple[str, dict[str, Four]]:
    """A jet is all that its top gives beside the W, so it has the b quark with its radiation."""
    if (sides := both_decays(record, is_from_top)) is None:
        return why_left_out(record, TOP, "top"), {}
    momenta = record.momenta
    particles: dict[str, Four] = {}
    for (lepton, neutrino, parent, top), own, jet, name in zip(sides, TOPS, JETS, LEPTONS, strict=True):
        boson = momenta[parent] if abs(record.pdg[parent]) == W else total(momenta[lepton], momenta[neutrino])
        particles |= {own: momenta[top], f"gen_{name}": momenta[lepton][:3]}
        particles |= {name: momenta[last_copy(record, lepton)][:3], jet: _less(momenta[top], boson)}
    missing = total(*(momenta[last_copy(record, neutrino)] for _, neutrino, _, _ in sides))
    return "tops", particles | {"met": missing[:2]}


def _masses(particles: dict[str, Four]) -> dict[str, float]:
    return {"top_mass": mass(particles["t"]), "w_mass": mass(_less(particles["t"], particles["b"]))}


def _less(whole: Four, part: Four) -> Four:
    return tuple(np.subtract(whole, part).tolist())


CONVERTER = Converter(top_pair, pair=TOPS, code=TOP, plural="tops", lepton_beams=False, masses=_masses)
