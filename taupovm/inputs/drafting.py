"""A first datasets.json entry for a file, tried out on its first rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.datasets import stored_metadata
from taupovm.inputs.diagnosis import Kinematics, diagnose, is_better
from taupovm.inputs.layouts import TO_FILL_IN, first_of, guess_layout
from taupovm.inputs.metadata import Metadata
from taupovm.inputs.reader import read_batch
from taupovm.inputs.rootfile import find_tree, open_file, tree_in, tree_names
from taupovm.physics.constants import TAU_MASS

_ROWS = 4000
_FEWEST_TO_GUESS_FROM = 200
# No visible tau has a typical momentum between these in GeV and in MeV.
_LARGEST_IN_GEV = 300
_ENERGY_BRANCHES = {"Ecms": "Ecms", "ecms": "ecms", "Ecm": "Ecm", "sqrt_s": "sqrt_s", "Ebeam": "2 * Ebeam"}


@dataclass
class Draft:
    tree: str
    metadata: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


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
    if weight := first_of(columns, ("weight", "genWeight", "Event.Weight")):
        draft.metadata["weight"] = weight
    if columns.has("__weight__"):
        draft.remarks.append("__weight__ is a sampling rate, so it is not taken as the event weight.")
    if columns.has("taup_px"):
        draft.remarks.append('It has true taus: with "role": "simulation" it can correct data.')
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
    _guess_frame(draft, events, first_of(columns, _ENERGY_BRANCHES))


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
    draft.metadata["notes"] = remark
    draft.remarks.append(remark)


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
