"""A first datasets.json entry for a file, tried out on its first rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.datasets import stored_metadata
from taupovm.inputs.incoming import collision_energy, recorded_beams
from taupovm.inputs.layouts import TO_FILL_IN, first_of, guess_layout
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.reader import read_batch
from taupovm.inputs.rootfile import find_tree, open_file, tree_in, tree_names
from taupovm.inputs.weights import weight_branch
from taupovm.processes.taus.constants import TAU_MASS
from taupovm.processes.taus.diagnosis import Kinematics, diagnose, is_better

_ROWS = 4000
_FEWEST_TO_GUESS_FROM = 200
# No visible tau has a typical momentum between these in GeV and in MeV.
_LARGEST_IN_GEV = 300
_ENERGY_BRANCHES = {"Ecms": "Ecms", "ecms": "ecms", "Ecm": "Ecm", "sqrt_s": "sqrt_s", "Ebeam": "2 * Ebeam"}
# basf2's names for the sum of the beams, and SuperKEKB's electron, at 41.5 mrad to the detector's axis.
_BELLE2_BEAMS: dict[str, list[Any]] = {
    "electron": [0.2906, 0, 6.998, 7.004],
    "total": ["beamPx", "beamPy", "beamPz", "beamE"],
}


@dataclass
class Draft:
    tree: str
    metadata: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def note(self, remark: str) -> None:
        """A remark that stays with the draft, since the result is wrong if it is overlooked."""
        self.remarks.append(remark)
        self.metadata["notes"] = f"{self.metadata.get('notes', '')} {remark}".lstrip()


def draft_entry(path: str, tree_name: str | None = None) -> Draft:
    with open_file(path) as file:
        stored = stored_metadata(file)
        draft = Draft(tree_name or find_tree(file, path, besides=stored.get("generated_tree")), stored)
        tree = tree_in(file, draft.tree, path)
        rows = TreeRows(tree, 0, _ROWS)
        columns = Columns(rows)
        kind = tree.classname.removeprefix("ROOT::")
        draft.remarks.append(
            f"{kind} {draft.tree!r}: {tree.num_entries} rows, {len(columns.names)} branches."
        )
        if others := [name for name in tree_names(file) if name != draft.tree]:
            draft.remarks.append(f"Other trees: {', '.join(others)}.")
        if stored:
            draft.remarks.append("The file carries its own metadata.")
        else:
            _guess(draft, rows, columns)
        if TO_FILL_IN in repr(draft.metadata):
            draft.remarks.append(f"Replace each {TO_FILL_IN}; docs/input.md describes the keys.")
        else:
            _try_out(draft, rows)
    return draft


def _guess(draft: Draft, rows: TreeRows, columns: Columns) -> None:
    draft.metadata, sources = guess_layout(columns)
    shown = ", ".join(sources[:30]) + (", ..." if len(sources) > 30 else "")
    draft.remarks.append(
        f"Momenta: {shown}" if sources else f"No momenta among: {', '.join(columns.names[:30])}"
    )
    if draft.metadata.keys() != {"channel"}:
        draft.remarks.append("The particles and the channel are guessed from the names: check them.")
    if columns.has("__candidate__"):
        draft.metadata["candidate"] = "__candidate__ == 0"
    if weight := weight_branch(columns):
        draft.metadata["weight"] = weight
    if columns.has("__weight__"):
        draft.remarks.append("__weight__ is a sampling rate, so it is not taken as the event weight.")
    collections = draft.metadata.get("collections", {})
    if columns.has("taup_px") or "truth" in collections:
        draft.remarks.append('It has true particles: with "role": "simulation" it can correct data.')
    _note_missing_vetoes(draft, collections)
    if _take_recorded_energy(draft, columns):
        return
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


def _take_recorded_energy(draft: Draft, columns: Columns) -> bool:
    if "beams" not in draft.metadata.get("collections", {}):
        return False
    beams = recorded_beams(columns, Metadata.parse(draft.metadata | {"sqrt_s": 10.0}))
    if beams is None:
        draft.note("The generator record has no electron and positron beams: check the frame.")
        return False
    draft.metadata["sqrt_s"] = float(f"{np.median(collision_energy(beams)):.6g}")
    draft.remarks.append("The energy, order and crossing angle of the beams come from the generator record.")
    return True


def _kinematics(draft: Draft, rows: TreeRows) -> Kinematics:
    """The momenta as stored. The energy is a stand-in that the guess then scales."""
    visible = read_batch(rows, Metadata.parse(draft.metadata | {"sqrt_s": 10.0})).visible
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


def _try_out(draft: Draft, rows: TreeRows) -> None:
    try:
        metadata = Metadata.parse(draft.metadata)
        batch = read_batch(rows, metadata)
    except InputError as error:
        draft.remarks.append(f"The draft does not read yet: {error}")
        return
    tau_mass = metadata.tau_mass or TAU_MASS
    solved = int(Kinematics.of(batch.visible, tau_mass).solved().sum())
    lost = "".join(f"; {reason}: {count}" for reason, count in batch.losses.items() if count)
    draft.remarks.append(
        f"Of the first {batch.rows} rows, {len(batch.visible)} give {metadata.channel} events "
        f"and {solved} of those solve{lost}."
    )
    if cause := diagnose(batch.visible, tau_mass):
        draft.remarks.append(f"Warning: {cause}")
