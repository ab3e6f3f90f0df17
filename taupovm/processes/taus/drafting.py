"""What `inspect` guesses of tau pairs: their decay products, units, energy and frame."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.drafting import Draft, Drafter, take_recorded_energy
from taupovm.inputs.layouts import TO_FILL_IN, first_of
from taupovm.inputs.reader import read_batch
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.diagnosis import Kinematics, is_better
from taupovm.processes.taus.layouts import guess_layout

_FEWEST_TO_GUESS_FROM = 200
# No visible tau has a typical momentum between these in GeV and in MeV.
_LARGEST_IN_GEV = 300
_ENERGY_BRANCHES = {"Ecms": "Ecms", "ecms": "ecms", "Ecm": "Ecm", "sqrt_s": "sqrt_s", "Ebeam": "2 * Ebeam"}
# basf2's names for the sum of the beams, and SuperKEKB's electron, at 41.5 mrad to the detector's axis.
_BELLE2_BEAMS: dict[str, list[Any]] = {
    "electron": [0.2906, 0, 6.998, 7.004],
    "total": ["beamPx", "beamPy", "beamPz", "beamE"],
}


class TauDrafter(Drafter):
    def layout(self, columns: Columns, sources: Mapping[str, bool]) -> dict[str, Any]:
        return guess_layout(columns, sources)

    def complete(self, draft: Draft, rows: TreeRows, columns: Columns) -> None:
        collections = draft.metadata.get("collections", {})
        if columns.has("taup_px") or "truth" in collections:
            draft.remarks.append('It has true particles: with "role": "simulation" it can correct data.')
        if collections.keys() & {"electrons", "muons"}:
            draft.remarks.append(
                "With these collections, a channel with a lepton, such as mu-pi, can be read too."
            )
        _note_missing_vetoes(draft, collections)
        if not take_recorded_energy(draft, columns):
            _guess_units_and_frame(draft, rows, columns)

    def solved(self, process: Any, visible: Any) -> int:
        return int(Kinematics.of(visible, process.tau_mass).solved().sum())


DRAFTER = TauDrafter()


def _guess_units_and_frame(draft: Draft, rows: TreeRows, columns: Columns) -> None:
    try:
        events = _kinematics(draft, rows)
        if events.sqrt_s.size and np.median(events.plus[3]) > _LARGEST_IN_GEV:
            draft.metadata["units"] = "MeV"
            draft.remarks.append("The momenta are so large that they must be in MeV.")
            events = _kinematics(draft, rows)
    except InputError as error:
        if TO_FILL_IN not in str(error):
            draft.remarks.append(f"The guess does not read: {error}")
        events = None
    in_the_lab = "branches" in draft.metadata and "CMS" not in repr(draft.metadata["branches"])
    if in_the_lab and all(map(columns.has, _BELLE2_BEAMS["total"])):
        draft.metadata["beams"] = dict(_BELLE2_BEAMS)
        draft.note("The momenta are taken to be in the lab, and the electron beam to be that of Belle II.")
    else:
        _guess_frame(draft, events, first_of(columns, _ENERGY_BRANCHES))


def _note_missing_vetoes(draft: Draft, collections: dict[str, Any]) -> None:
    if "tracks" not in collections or TO_FILL_IN in repr(collections):
        return
    if "veto" not in collections["tracks"]:
        draft.note(
            "Nothing was found that marks leptons or kaons, so they pass as pions: give the tracks a veto."
        )
    if not collections.keys() & {"pi0s", "photons"}:
        draft.note(
            "No photons or pi0s were found, so rho decays pass as pions: add one of those collections."
        )


def _kinematics(draft: Draft, rows: TreeRows) -> Kinematics:
    """The momenta as stored. The energy is a stand-in that the guess then scales."""
    visible = read_batch(rows, draft.parsed(sqrt_s=10.0)).visible
    return Kinematics.of(visible, TAU_MASS)


def _guess_frame(draft: Draft, events: Kinematics | None, energy_branch: str | None) -> None:
    draft.metadata["sqrt_s"] = _ENERGY_BRANCHES[energy_branch] if energy_branch else TO_FILL_IN
    if events is None or events.sqrt_s.size < _FEWEST_TO_GUESS_FROM:
        draft.remarks.append("Too few events were found to guess the energy or the frame from.")
        return
    at_rest = events.best_energy_factor()
    velocity = events.mean_velocity
    for _ in range(3):
        factor = events.seen_from(velocity).best_energy_factor()
        velocity = replace(events, sqrt_s=factor * events.sqrt_s).best_velocity()
    if is_better(events.seen_from(velocity).solved(factor), events.solved(at_rest)):
        sqrt_s = factor * float(events.sqrt_s[0])
        total = sqrt_s * np.array([*velocity, 1]) / np.sqrt(1 - velocity @ velocity)
        energy = sqrt_s**2 / (2 * (total[3] - total[2]))
        electron = np.array([0, 0, energy, energy])
        del draft.metadata["sqrt_s"]
        beams = {"electron": electron, "positron": total - electron}
        draft.metadata["beams"] = {name: beam.round(3).tolist() for name, beam in beams.items()}
        remark = "The momenta are in a moving frame. The beams are fitted to the events, with the electron "
        remark += "taken along +z: replace them by the true ones."
    elif energy_branch:
        return
    else:
        draft.metadata["sqrt_s"] = float(f"{at_rest * events.sqrt_s[0]:.4g}")
        remark = "sqrt_s is estimated from the end of the momentum spectrum: replace it by the true one."
    draft.note(remark)
