"""A first datasets.json entry for a file, tried out on its first rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from taupovm.errors import InputError
from taupovm.inputs.columns import Columns, TreeRows
from taupovm.inputs.companions import companion
from taupovm.inputs.incoming import collision_energy, recorded_beams
from taupovm.inputs.layouts import TO_FILL_IN, momentum_sources
from taupovm.inputs.metadata import Metadata, process_of
from taupovm.inputs.rootfile import find_tree, open_file, tree_in, tree_names
from taupovm.inputs.stored import stored_metadata
from taupovm.inputs.unfilled import require_filled
from taupovm.inputs.weights import weight_branch

_ROWS = 4000


@dataclass
class Draft:
    tree: str
    process: Any
    metadata: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def note(self, remark: str) -> None:
        """A remark that stays with the draft, since the result is wrong if it is overlooked."""
        self.remarks.append(remark)
        self.metadata["notes"] = f"{self.metadata.get('notes', '')} {remark}".lstrip()

    def parsed(self, **changes: Any) -> Metadata:
        return Metadata.parse(self.metadata | changes, {"process": self.process})


class Drafter:
    """What a process tells `inspect`: a subclass's instance, as `DRAFTER` in the module `drafting` beside its own."""

    def layout(self, columns: Columns, sources: Mapping[str, bool]) -> dict[str, Any]:
        """The metadata that find the particles in `columns`, given their `momentum_sources`."""
        return {}

    def complete(self, draft: Draft, rows: TreeRows, columns: Columns) -> None:
        """Add to the `draft` what its first `rows`, whose `columns` these are, tell: units, energy and frame."""

    def stand_ins(self, draft: Draft) -> dict[str, Any]:
        """Values for keys that the `draft` leaves to fill in, if it can be tried out without the true ones."""
        return {}

    def solved(self, process: Any, visible: Any) -> int:
        """How many of the `visible` events the `process` solves."""
        used = np.array([status.used for status in process.statuses])
        return int(used[process.solve(visible).status].sum())


def draft_entry(path: str, tree_name: str | None = None, process: Any = None) -> Draft:
    """`process` is a name or a subclass of `Process`; by default the one that the file stores."""
    with open_file(path) as file:
        stored = stored_metadata(file)
        tree_name = tree_name or find_tree(file, path, besides=stored.get("generated_tree"))
        draft = Draft(tree_name, _agreed_process(stored, process, path), stored)
        drafter = companion(draft.process, "drafting", "DRAFTER") or Drafter()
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
            _guess(draft, drafter, rows, columns)
        if draft.process is not process_of({}):
            draft.metadata = {"process": draft.process.name} | draft.metadata
        if TO_FILL_IN in repr(draft.metadata):
            draft.remarks.append(f"Replace each {TO_FILL_IN}; docs/reference/metadata.md describes the keys.")
        if TO_FILL_IN not in repr(draft.metadata | drafter.stand_ins(draft)):
            _try_out(draft, drafter, rows)
        if process is None and not stored:
            draft.remarks.append(f"This draft is for {draft.process.name}. For other pairs, give --process.")
    return draft


def _agreed_process(stored: Mapping[str, Any], choice: Any, path: str) -> Any:
    process = process_of(stored, {"process": choice})
    if choice is not None and process is not process_of({"process": choice}):
        raise InputError(f"{path} stores the process {process.name}. Leave out --process.")
    return process


def _guess(draft: Draft, drafter: Drafter, rows: TreeRows, columns: Columns) -> None:
    sources = momentum_sources(columns)
    draft.metadata = drafter.layout(columns, sources)
    shown = ", ".join(list(sources)[:30]) + (", ..." if len(sources) > 30 else "")
    draft.remarks.append(
        f"Momenta: {shown}" if sources else f"No momenta among: {', '.join(columns.names[:30])}"
    )
    if draft.metadata.keys() - {"channel"}:
        guessed = "particles and the channel" if "channel" in draft.metadata else "particles"
        draft.remarks.append(f"The {guessed} are guessed from the names: check them.")
    if columns.has("__candidate__"):
        draft.metadata["candidate"] = "__candidate__ == 0"
    if weight := weight_branch(columns):
        draft.metadata["weight"] = weight
    if columns.has("__weight__"):
        draft.remarks.append("__weight__ is a sampling rate, so it is not taken as the event weight.")
    drafter.complete(draft, rows, columns)


def take_recorded_energy(draft: Draft, columns: Columns) -> bool:
    """Whether the lepton beams of a generator record gave the draft its `sqrt_s`."""
    if "beams" not in draft.metadata.get("collections", {}):
        return False
    beams = recorded_beams(columns, draft.parsed(sqrt_s=draft.process.metadata_type.stand_in_energy))
    if beams is None:
        draft.note("The generator record has no electron and positron beams: check the frame.")
        return False
    draft.metadata["sqrt_s"] = float(f"{np.median(collision_energy(beams)):.6g}")
    draft.remarks.append("The energy, order and crossing angle of the beams come from the generator record.")
    return True


def _try_out(draft: Draft, drafter: Drafter, rows: TreeRows) -> None:
    try:
        process = draft.process(draft.parsed(**drafter.stand_ins(draft)))
        batch = process.read(rows, {})
    except InputError as error:
        draft.remarks.append(f"The draft does not read yet: {error}")
        return
    lost = "".join(f"; {reason}: {count}" for reason, count in batch.losses.items() if count)
    draft.remarks.append(
        f"Of the first {batch.rows} rows, {len(batch.visible)} give {process.metadata.channel} events "
        f"and {drafter.solved(process, batch.visible)} of those solve{lost}."
    )
    try:
        require_filled(Columns(rows), process.metadata)
    except InputError as error:
        draft.remarks.append(f"Warning: {error}")
    if len(batch.visible):
        draft.remarks += [f"Warning: {cause}" for cause in process.mistakes(batch.visible)]
