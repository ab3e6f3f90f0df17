"""What `convert` writes of W pairs."""

from taupovm.inputs.conversion import Converter
from taupovm.inputs.decay_tree import Four, Record, mass, total
from taupovm.processes.dileptons.codes import W
from taupovm.processes.dileptons.decays import both_decays, last_copy, why_left_out
from taupovm.processes.dileptons.metadata import LEPTONS
from taupovm.processes.ww.reading import BOSONS, is_from_collision


def w_pair(record: Record) -> tuple[str, dict[str, Four]]:
    if (sides := both_decays(record, is_from_collision)) is None:
        return why_left_out(record, W, "W"), {}
    momenta, particles = record.momenta, {}
    for (lepton, neutrino, parent, _), boson, name in zip(sides, BOSONS, LEPTONS, strict=True):
        is_listed = abs(record.pdg[parent]) == W
        particles[boson] = momenta[parent] if is_listed else total(momenta[lepton], momenta[neutrino])
        particles |= {f"gen_{name}": momenta[lepton][:3], name: momenta[last_copy(record, lepton)][:3]}
    return "ww", particles


def _masses(particles: dict[str, Four]) -> dict[str, float]:
    return {"w_mass": mass(particles["wp"])}


CONVERTER = Converter(w_pair, BOSONS, W, "W bosons", lepton_beams=True, one_energy=True, masses=_masses)
