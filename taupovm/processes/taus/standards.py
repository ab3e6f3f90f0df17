"""The tracks, leptons and photons of tau pairs in Delphes and EDM4hep files."""

from typing import Any, NamedTuple

import awkward as ak

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns
from taupovm.inputs.standards import (
    LEPTON_LISTS,
    RECO,
    code_branch,
    delphes_record,
    edm4hep_particles,
    edm4hep_record,
    is_delphes,
)
from taupovm.processes.taus.codes import ELECTRON, MUON
from taupovm.processes.taus.constants import CHARGED_PION_MASS, ELECTRON_MASS, MUON_MASS

SOFTEST_PHOTON = 0.2


class _Lepton(NamedTuple):
    code: int
    mass: float
    squared_masses: tuple[float, float]
    """The range in which its energy and momentum tell it, in GeV^2."""


_LEPTONS = {
    "electrons": _Lepton(ELECTRON, ELECTRON_MASS, (-0.005, 0.005)),
    "muons": _Lepton(MUON, MUON_MASS, (0.005, 0.015)),
}


def delphes_collections(columns: Columns | None = None) -> dict[str, Any] | None:
    """Those that this file can give, or None if it is no Delphes file. Without a file, all of them."""
    if columns and not is_delphes(columns):
        return None
    tracks = {"momentum": "EFlowTrack", "charge": "EFlowTrack.Charge", "pdg": "EFlowTrack.PID"}
    collections = {
        "tracks": tracks | {"veto": "any(abs(EFlowTrack.PID) != 211)"},
        **{
            name: tracks | {"veto": f"any(abs(EFlowTrack.PID) != 211 and abs(EFlowTrack.PID) != {own.code})"}
            for name, own in _LEPTONS.items()
        },
        "photons": {
            "momentum": {"pt": "EFlowPhoton.ET", "eta": "EFlowPhoton.Eta", "phi": "EFlowPhoton.Phi"},
            "where": f"EFlowPhoton.E > {SOFTEST_PHOTON}",
        },
    }
    return collections | delphes_record(columns)


def edm4hep_collections(columns: Columns | None = None) -> dict[str, Any] | None:
    """As for Delphes. Without a file they have the names that `edm4hep_columns` gives to any."""
    reco = edm4hep_particles(columns) if columns else RECO
    if reco is None:
        return None
    particles = {"momentum": f"{reco}.momentum", "charge": f"{reco}.charge"}
    code = code_branch(columns, reco) if columns else f"{RECO}.PDG"
    collections = {
        "tracks": particles | {"veto": _other_tracks(columns, reco) if columns else "has_other_tracks"},
        "photons": particles | {"pdg": code, "where": f"{reco}.energy > {SOFTEST_PHOTON}"},
    }
    for name in _LEPTONS:
        where = _is_lepton(columns, reco, name) if columns else f"is_among_{name}"
        veto = _foreign_tracks(columns, reco) if columns else "has_foreign_tracks"
        collections[name] = particles | {"where": where, "veto": veto}
    return collections | edm4hep_record(columns)


def edm4hep_veto(events: Any) -> dict[str, Any]:
    """The columns that `edm4hep_collections` names where it has no file."""
    columns = Columns(events)
    if (reco := edm4hep_particles(columns)) is None:
        return {}
    vetoes = {
        "has_other_tracks": _other_tracks(columns, reco),
        "has_foreign_tracks": _foreign_tracks(columns, reco),
    }
    kinds = {f"is_among_{name}": columns.value(_is_lepton(columns, reco, name)) for name in _LEPTONS}
    return {name: columns.flag(text) for name, text in vetoes.items()} | kinds


def _is_lepton(columns: Columns, reco: str, name: str) -> str:
    """The condition on a particle, by any of the marks that make it no pion."""
    code, mass, own = code_branch(columns, reco), f"{reco}.mass", _LEPTONS[name]
    tests = {code: f"abs({code}) == {own.code}", mass: f"{mass} != 0 and abs({mass} - {own.mass:.4f}) < 0.01"}
    marks = [test for branch, test in tests.items() if columns.has(branch)]
    if any(map(columns.has, LEPTON_LISTS)) and (squared := _squared_mass(columns, reco)):
        marks.append(
            f"{reco}.energy < 100 and {own.squared_masses[0]} < {squared} <= {own.squared_masses[1]}"
        )
    return f"{reco}.charge != 0 and ({' or '.join(marks) or f'{reco}.charge == 0'})"


def _foreign_tracks(columns: Columns, reco: str) -> str:
    """The condition that a row has a charged particle that is neither a pion nor a lepton, or two listed leptons."""
    code, mass = code_branch(columns, reco), f"{reco}.mass"
    tests = {
        code: " and ".join(f"abs({code}) != {own}" for own in (211, ELECTRON, MUON)),
        mass: f"{mass} > {CHARGED_PION_MASS + 0.01:.4f}",
    }
    marked = [
        f"any({reco}.charge != 0 and {name} != 0 and {test})"
        for name, test in tests.items()
        if columns.has(name)
    ]
    listed = " + ".join(f"len(`{name}`)" for name in LEPTON_LISTS if columns.has(name))
    return " or ".join(marked + [f"{listed} > 1"] * bool(listed))


def _other_tracks(columns: Columns, reco: str) -> str:
    """The condition that a row has a charged particle which the file knows to be no pion."""
    code, mass, charged = code_branch(columns, reco), f"{reco}.mass", f"{reco}.charge != 0"
    tests = {
        code: f"abs({code}) != 211",
        mass: f"abs({mass} - {CHARGED_PION_MASS:.4f}) > 0.01",
    }
    tests = {name: test for name, test in tests.items() if columns.has(name)}
    lists = [f"len(`{name}`) > 0" for name in LEPTON_LISTS if columns.has(name)]
    is_charged = columns.value(charged)
    unmarked = ak.any(is_charged) and not any(ak.any(is_charged & (columns.value(n) != 0)) for n in tests)
    if not lists and (unmarked or not tests):
        raise InputError(
            f"nothing tells leptons from pions in {reco}: its charged particles have no code and no mass, "
            "and there are no lists Muon#0 and Electron#0, or Muon_objIdx and Electron_objIdx. Keep those "
            "branches when you skim, or describe `collections` yourself, with a `veto` for the tracks."
        )
    marked = [f"any({charged} and {name} != 0 and {test})" for name, test in tests.items()]
    return " or ".join(marked + lists + (_unlisted_leptons(columns, reco) if lists else []))


def _unlisted_leptons(columns: Columns, reco: str) -> list[str]:
    """FCC's lists lack the leptons below 2 GeV and a few others, whose energy still has the lepton's mass.

    The cut lies between the squared masses of the muon and the pion, which float32 resolves below 100 GeV.
    """
    squared = _squared_mass(columns, reco)
    return [f"any({reco}.charge != 0 and {reco}.energy < 100 and {squared} < 0.015)"] if squared else []


def _squared_mass(columns: Columns, reco: str) -> str | None:
    """The expression for it, unless the energies of the tracks are those of massless particles."""
    energy = f"{reco}.energy"
    squared = " - ".join(f"{name}**2" for name in (energy, *(f"{reco}.momentum.{x}" for x in "xyz")))
    resolved = f"{reco}.charge != 0 and {energy} < 100 and {squared} > 0.005"
    return squared if columns.has(energy) and ak.any(columns.value(resolved)) else None
